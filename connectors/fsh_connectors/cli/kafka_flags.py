"""The flags that `publish` and `serve` share. Each is also a key of the [kafka] table."""

from typing import Annotated, Any

import typer


def flag(metavar: str, text: str, heading: str = "Kafka") -> Any:
    return typer.Option(metavar=metavar, help=text, show_default=False, rich_help_panel=heading)


_SECURITY = "Security (passwords: FSH_KAFKA_SASL_PASSWORD, FSH_KAFKA_SSL_KEY_PASSWORD)"
Text = str | None
Bootstrap = Annotated[Text, flag("HOST:PORT,...", "The brokers to ask first.  [required]")]
BrokerTimeout = Annotated[Text, flag("DURATION", "How long to wait for the broker.  [default: 30s]")]
Partitions = Annotated[
    Text, flag("N", "Partitions of the message topic, if it must be created.  [default: the broker's]")
]
ReplicationFactor = Annotated[Text, flag("N", "Of the topics that must be created.  [default: the broker's]")]
SecurityProtocol = Annotated[
    Text, flag("NAME", "PLAINTEXT, SSL, SASL_PLAINTEXT or SASL_SSL.  [default: PLAINTEXT]", _SECURITY)
]
SaslMechanism = Annotated[
    Text, flag("NAME", "PLAIN, SCRAM-SHA-256, SCRAM-SHA-512 or OAUTHBEARER.  [default: PLAIN]", _SECURITY)
]
SaslUsername = Annotated[Text, flag("NAME", "The user to log in as.", _SECURITY)]
SaslOauthTokenUrl = Annotated[
    Text,
    flag("URL", "Where to get OAuth tokens, with the user and password as client id and secret.", _SECURITY),
]
SaslOauthTokenFile = Annotated[Text, flag("FILE", "An OAuth token, read again at each login.", _SECURITY)]
SaslOauthScope = Annotated[Text, flag("SCOPE", "The scope to ask for.", _SECURITY)]
SaslOauthExtensions = Annotated[Text, flag("NAME=VALUE,...", "Sent to the broker with the token.", _SECURITY)]
SslCafile = Annotated[Text, flag("FILE", "The authorities to trust.  [default: the system's]", _SECURITY)]
SslCertfile = Annotated[Text, flag("FILE", "A client certificate.", _SECURITY)]
SslKeyfile = Annotated[Text, flag("FILE", "Its key, if that is in a file of its own.", _SECURITY)]

"""`fsh-stream publish`"""

from typing import Annotated

from fsh_connectors.cli import kafka_flags as common
from fsh_connectors.cli.flags import AsJson, Inputs
from fsh_connectors.cli.kafka_flags import Text, flag
from fsh_connectors.cli.options import Shared, shared_options
from fsh_connectors.cli.terminal import print_json, progress_bar, say, warn
from fsh_stream.errors import InputError


@shared_options("feed")
def publish(
    inputs: Inputs,
    shared: Shared,
    bootstrap: common.Bootstrap = None,
    topic: Annotated[Text, flag("NAME", "Where the messages go. Created if missing.  [required]")] = None,
    speed: Annotated[
        Text, flag("X", "Send at X times the pace of the messages' own times.  [default: at once]")
    ] = None,
    batch: Annotated[Text, flag("N", "Put up to N messages of a symbol in a record.  [default: 1]")] = None,
    partitioner: Annotated[
        Text, flag("murmur2|crc32", "Place keys as Java's client does, or as librdkafka.  [default: murmur2]")
    ] = None,
    partitions: common.Partitions = None,
    replication_factor: common.ReplicationFactor = None,
    broker_timeout: common.BrokerTimeout = None,
    security_protocol: common.SecurityProtocol = None,
    sasl_mechanism: common.SaslMechanism = None,
    sasl_username: common.SaslUsername = None,
    sasl_oauth_token_url: common.SaslOauthTokenUrl = None,
    sasl_oauth_token_file: common.SaslOauthTokenFile = None,
    sasl_oauth_scope: common.SaslOauthScope = None,
    sasl_oauth_extensions: common.SaslOauthExtensions = None,
    ssl_cafile: common.SslCafile = None,
    ssl_certfile: common.SslCertfile = None,
    ssl_keyfile: common.SslKeyfile = None,
    as_json: AsJson = False,
) -> None:
    """Send any feed into a Kafka topic as JSON messages, keyed by symbol."""
    flags = dict(locals())
    from fsh_connectors.feeds import open_feed
    from fsh_connectors.kafka.publisher import Publisher
    from fsh_connectors.kafka.settings import PublishSettings

    settings = PublishSettings.gather(flags, shared.table("kafka"))
    feed = open_feed(inputs, shared.feed_options())
    publisher = Publisher(settings)
    sent = publisher.confirmed
    with progress_bar("publish") as update:
        try:
            publisher.publish(
                (chunk.messages for chunk in feed),
                lambda: update(None if settings.speed else feed.progress(), f"{sent.total():,} messages"),
            )
        except InputError as error:
            if sent:
                raise InputError(f"{error} ({sent.total():,} messages had been delivered)") from None
            raise
    for sentence in feed.warnings:
        warn(sentence)
    if as_json:
        print_json(
            {"topic": settings.topic, "messages": sent.total(), "symbols": len(sent), "skipped": feed.skipped}
        )
    else:
        say(f"Sent {sent.total():,} messages to {settings.topic}. Symbols: {len(sent):,}.")
        for reason, count in feed.skipped.items():
            say(f"Skipped {count:,} rows: {reason}.")

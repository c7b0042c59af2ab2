"""`fsh-stream serve`"""

import logging
import signal
from typing import Annotated

import typer

from fsh_connectors.cli import kafka_flags as common
from fsh_connectors.cli.flags import PROCESSOR, AsJson
from fsh_connectors.cli.kafka_flags import Text, flag
from fsh_connectors.cli.options import Shared, shared_options
from fsh_connectors.cli.replay import read_start
from fsh_connectors.cli.terminal import print_json, say

_SERVICE, _RECORDS = "Service", "Input records (password: FSH_KAFKA_SCHEMA_REGISTRY_PASSWORD)"


@shared_options("order", "start", *PROCESSOR)
def serve(
    shared: Shared,
    bootstrap: common.Bootstrap = None,
    input_topic: Annotated[Text, flag("TOPIC", "Messages, keyed by symbol.  [required]")] = None,
    output_topic: Annotated[Text, flag("TOPIC", "Where the forecasts go.  [required]")] = None,
    group: Annotated[Text, flag("NAME", "Workers of one group share the partitions.  [required]")] = None,
    state_topic: Annotated[Text, flag("TOPIC", "The models' state.  [default: GROUP-INPUT-state]")] = None,
    dead_letter_topic: Annotated[
        Text, flag("TOPIC", "Records that are refused.  [default: OUTPUT-dead-letters]")
    ] = None,
    partitions: common.Partitions = None,
    replication_factor: common.ReplicationFactor = None,
    broker_timeout: common.BrokerTimeout = None,
    session_timeout: Annotated[
        Text, flag("DURATION", "A worker silent this long loses its partitions.  [default: 6s]")
    ] = None,
    exit_when_idle: Annotated[
        Text, flag("DURATION", "End the input, and exit, when none has come for this long.", _SERVICE)
    ] = None,
    heartbeat: Annotated[
        Text, flag("DURATION", "Forecast this often, in wall time, for a symbol that is quiet.", _SERVICE)
    ] = None,
    commit_every: Annotated[
        Text, flag("DURATION", "The least time from one commit to the next.  [default: 20ms]", _SERVICE)
    ] = None,
    max_ahead: Annotated[
        Text, flag("DURATION|never", "Refuse a time this far in the future.  [default: 1m]", _SERVICE)
    ] = None,
    max_record_bytes: Annotated[
        Text, flag("N", "Refuse a longer value.  [default: 65536 for one message, else 16 MiB]", _RECORDS)
    ] = None,
    format: Annotated[
        Text,
        flag(
            "NAME",
            "The records are a vendor's JSON: binance, bybit, coinbase, hyperliquid, kraken or okx. "
            "Or messages, whose ts is always nanoseconds.  [default: messages, with the unit of ts found]",
            _RECORDS,
        ),
    ] = None,
    schema_registry: Annotated[Text, flag("URL", "Read Avro or JSON that it has framed.", _RECORDS)] = None,
    schema_registry_username: Annotated[Text, flag("NAME", "The user to log in as there.", _RECORDS)] = None,
    schema_registry_cafile: Annotated[Text, flag("FILE", "The authorities to trust there.", _RECORDS)] = None,
    retire_after: Annotated[
        Text, flag("DURATION|never", "Forget a symbol that is silent this long.  [default: never]", _SERVICE)
    ] = None,
    change_options: Annotated[
        bool | None,
        typer.Option(
            "--change-options", help="Go on under other options than the group's.", rich_help_panel=_SERVICE
        ),
    ] = None,
    repartition: Annotated[
        Text,
        flag(
            "murmur2|crc32", "Move the models to where this partitioner puts their keys, and exit.", _SERVICE
        ),
    ] = None,
    max_symbols: Annotated[
        Text, flag("N", "Symbols that a partition may hold.  [default: 1000]", _SERVICE)
    ] = None,
    metrics_host: Annotated[
        Text, flag("HOST", "Where /metrics and /health listen.  [default: 127.0.0.1]", _SERVICE)
    ] = None,
    metrics_port: Annotated[
        Text, flag("PORT", "Their port; 0 for any.  [default: 9464, or any if that is taken]", _SERVICE)
    ] = None,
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
    """Turn a Kafka topic of messages into a topic of forecasts, exactly once."""
    flags = dict(locals())
    from fsh_connectors.kafka.settings import ServiceSettings

    settings = ServiceSettings.gather(flags, shared.table("kafka"))
    start = read_start(shared)
    config, allow_late_ns = shared.config(**(start.options() if start else {})), shared.allow_late_ns

    from fsh_connectors.kafka.service import Service

    service = Service(settings, config, allow_late_ns, start)
    logging.getLogger("fsh_connectors.kafka").setLevel(logging.INFO)
    handlers = {}

    def stop(number: int, _: object) -> None:
        service.stop()
        signal.signal(number, signal.SIG_DFL)  # a second signal ends it at once, which is safe too

    for number in (signal.SIGTERM, signal.SIGINT):
        handlers[number] = signal.signal(number, stop)
    try:
        service.run()
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
    totals, dead_letters = service.metrics.totals, service.metrics.dead_letters
    if as_json:
        print_json({**totals, "dead_letters": dict(sorted(dead_letters.items()))})
    else:
        say(
            f"Committed {totals['messages']:,} messages, {totals['forecasts']:,} forecasts "
            f"and {dead_letters.total():,} dead letters."
        )

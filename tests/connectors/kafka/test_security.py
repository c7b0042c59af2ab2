"""Logins, TLS and access rights, against the listeners of the tests' own broker."""

import pytest

from fsh_connectors.kafka.clients import Clients
from fsh_connectors.kafka.diagnosis import BrokerError
from fsh_connectors.kafka.library import kafka
from fsh_connectors.kafka.settings import Connection
from fsh_stream.errors import ConfigError
from tests.connectors.kafka.harness import PASSWORD, assert_same, wait_until


@pytest.fixture
def options(own_broker, certificates):
    """The options that a listener accepts."""

    def for_protocol(protocol, **changes):
        found = {"bootstrap": own_broker.address(protocol), "security_protocol": protocol}
        if protocol.startswith("SASL"):
            found |= {"sasl_username": "trader", "sasl_password": PASSWORD}
        if protocol.endswith("SSL"):
            found["ssl_cafile"] = str(certificates / "broker.crt")
        if protocol == "SSL":
            files = {"ssl_certfile": "client.crt", "ssl_keyfile": "client.key"}
            found |= {name: str(certificates / file) for name, file in files.items()}
            found["ssl_key_password"] = PASSWORD
        return found | changes

    return for_protocol


def split(options):
    """As flags, with the secrets in the environment."""
    secrets = {name: value for name, value in options.items() if name.endswith("password")}
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items() if name not in secrets]
    return flags, {f"FSH_KAFKA_{name.upper()}": value for name, value in secrets.items()}


def round_trip(bench, day, flags, environment=None):
    publisher = bench.publish(*day.files, *flags, environment=environment)
    publisher.finish()
    worker = bench.serve_all(*flags, environment=environment)
    worker.finish()
    assert_same(bench.forecasts(), day.forecasts)
    assert PASSWORD not in publisher.log + publisher.output + worker.log + worker.output


@pytest.mark.parametrize("protocol", ["SASL_PLAINTEXT", "SSL"])
def test_publish_and_serve_log_in(own_bench, small_day, options, protocol):
    round_trip(own_bench, small_day, *split(options(protocol)))


def test_scram_over_tls_from_a_config_file(own_bench, small_day, options, tmp_path):
    account = kafka.admin.UserScramCredentialUpsertion("trader", "SCRAM-SHA-512", PASSWORD)
    own_bench.admin.alter_user_scram_credentials([account])
    written = options("SASL_SSL", sasl_mechanism="SCRAM-SHA-512")
    config = tmp_path / "service.toml"
    config.write_text("[kafka]\n" + "".join(f'{name} = "{value}"\n' for name, value in written.items()))
    round_trip(own_bench, small_day, ["--config", config, "--bootstrap", written["bootstrap"]])


@pytest.mark.parametrize("protocol", ["SASL_PLAINTEXT", "SASL_SSL"])
def test_a_wrong_password_is_named_without_waiting_for_the_time_out(own_bench, small_day, options, protocol):
    flags, environment = split(options(protocol, sasl_password="a-wrong-guess", broker_timeout="1h"))
    worker = own_bench.serve(*flags, environment=environment)
    publisher = own_bench.publish(*small_day.files, *flags, environment=environment)
    for program in (worker, publisher):
        assert "refused the PLAIN login of 'trader': check the user name, the password" in program.error()
        assert "a-wrong-guess" not in program.log


def test_each_mistake_in_the_settings_is_explained(options, certificates):
    def refusal(given, timeout="1h"):
        with pytest.raises((BrokerError, ConfigError)) as raised:
            Clients(Connection(**given, broker_timeout=timeout)).admin()
        return str(raised.value)

    stranger = str(certificates / "stranger.crt")
    assert "certificate verify failed" in refusal(options("SASL_SSL", ssl_cafile=stranger))
    assert "ssl_certfile" in refusal(options("SSL", ssl_certfile=None, ssl_keyfile=None), "10s")
    assert "ssl_key_password" in refusal(options("SSL", ssl_key_password="wrong"))
    assert "No such file" in refusal(options("SSL", ssl_cafile=stranger + ".missing"))
    assert "SCRAM-SHA-256 login" in refusal(options("SASL_PLAINTEXT", sasl_mechanism="SCRAM-SHA-256"))
    assert "check security_protocol" in refusal({"bootstrap": options("SSL")["bootstrap"]}, "3s")


def test_the_rights_that_the_manual_lists_are_enough(own_bench, small_day, options):
    bench, admin = own_bench, kafka.admin
    flags, environment = split(options("SASL_PLAINTEXT", sasl_username="limited"))
    error = bench.serve(*flags, environment=environment).error()
    assert "TopicAuthorizationFailed" in error and bench.input in error and "rights" in error

    rights = [
        *[("TOPIC", topic, "READ") for topic in (bench.input, bench.state)],
        *[("TOPIC", topic, "WRITE") for topic in (bench.output, bench.state, bench.dead)],
        *[("TOPIC", topic, "CREATE") for topic in (bench.output, bench.state, bench.dead)],
        *[
            ("TOPIC", topic, "DESCRIBE_CONFIGS")
            for topic in (bench.input, bench.output, bench.state, bench.dead)
        ],
        ("GROUP", bench.group, "READ"),
        ("TRANSACTIONAL_ID", f"fsh-stream/{bench.group}/", "WRITE"),
    ]
    prefixed, literal = admin.ACLResourcePatternType.PREFIXED, admin.ACLResourcePatternType.LITERAL
    acls = [
        admin.ACL(
            "User:limited",
            "*",
            admin.ACLOperation[operation],
            admin.ACLPermissionType.ALLOW,
            admin.ResourcePattern(admin.ResourceType[kind], name, prefixed if name[-1] == "/" else literal),
        )
        for kind, name, operation in rights
    ]
    assert not bench.admin.create_acls(acls)["failed"]
    wait_until(lambda: bench.admin.describe_acls(acls[-1])[0], "the rights to apply")
    bench.create(bench.input)
    bench.send([*small_day.records, (b"SIM", b"poison")])
    assert bench.serve_all(*flags, environment=environment).result()["dead_letters"] == {"undecodable": 1}
    assert_same(bench.forecasts(), small_day.forecasts)

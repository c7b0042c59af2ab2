"""OAUTHBEARER against the broker's own check of unsigned tokens, with a small identity provider."""

import json
import threading
import time
from base64 import b64encode, urlsafe_b64encode
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from fsh_connectors.kafka import oauth
from fsh_connectors.kafka.clients import Clients
from fsh_connectors.kafka.diagnosis import BrokerError
from fsh_connectors.kafka.settings import Connection
from fsh_stream.errors import InputError
from tests.connectors.kafka.harness import PASSWORD
from tests.connectors.kafka.test_security import refusal, round_trip, split

OAUTH = {"security_protocol": "SASL_PLAINTEXT", "sasl_mechanism": "OAUTHBEARER"}


def token(life):
    parts = ({"alg": "none"}, {"sub": "trader", "iat": time.time() - 100, "exp": time.time() + life})
    return "".join(urlsafe_b64encode(json.dumps(part).encode()).decode().rstrip("=") + "." for part in parts)


@pytest.fixture
def provider():
    """The options that lead to it, and the forms that it was sent."""
    forms = []

    class Provider(BaseHTTPRequestHandler):
        def do_POST(self):
            forms.append(self.rfile.read(int(self.headers["Content-Length"])).decode())
            is_known = (
                self.headers["Authorization"] == "Basic " + b64encode(f"desk:{PASSWORD}".encode()).decode()
            )
            self.send_response(200 if is_known else 401)
            self.end_headers()
            self.wfile.write(
                json.dumps({"access_token": token(3_600), "expires_in": 3_600} if is_known else {}).encode()
            )

    with ThreadingHTTPServer(("127.0.0.1", 0), Provider) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/token"
        yield OAUTH | {"sasl_oauth_token_url": url, "sasl_username": "desk", "sasl_password": PASSWORD}, forms
        server.shutdown()


def test_publish_and_serve_log_in_with_one_token_each(own_bench, own_broker, small_day, provider):
    options, forms = provider
    more = {"sasl_oauth_scope": "kafka", "sasl_oauth_extensions": "logicalCluster=a,identityPoolId=b"}
    round_trip(
        own_bench, small_day, *split(options | more | {"bootstrap": own_broker.address("SASL_PLAINTEXT")})
    )
    assert forms == ["grant_type=client_credentials&scope=kafka"] * 2


def test_a_token_is_renewed_before_it_expires_and_a_refusal_shows_no_secret(provider, monkeypatch):
    options, forms = provider[0] | {"bootstrap": "127.0.0.1:1"}, provider[1]
    tokens = oauth.Tokens(Connection(**options))
    assert tokens.token() == tokens.token() and len(forms) == 1
    monkeypatch.setattr(oauth, "time", type("Later", (), {"monotonic": lambda: time.monotonic() + 3_000}))
    assert tokens.token() and len(forms) == 2
    with pytest.raises(InputError, match="gave no token for 'desk': HTTP Error 401") as raised:
        oauth.Tokens(Connection(**options | {"sasl_password": "a-wrong-guess"})).token()
    assert "a-wrong-guess" not in str(raised.value)


def test_a_token_file_is_read_at_each_login(own_broker, tmp_path):
    file = tmp_path / "token"
    options = OAUTH | {"bootstrap": own_broker.address("SASL_PLAINTEXT"), "sasl_oauth_token_file": str(file)}
    file.write_text(token(3_600) + "\n")
    clients = Clients(Connection(**options))
    clients.admin().close()
    file.write_text(token(-50))
    assert "refused the OAUTHBEARER token" in refusal(options)
    with pytest.raises(BrokerError, match="OAUTHBEARER"):
        clients.admin()

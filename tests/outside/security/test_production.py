"""config/production.toml, with nothing changed but addresses, paths and the list of algorithms."""

import http.client
import json
import os
import re
import socket
import ssl
import subprocess
import time
import urllib.parse
from dataclasses import dataclass

import jwt
import pytest
import trustme
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from websockets.sync.client import connect

PATIENCE = 60
NAME = "nef.example.com"
SUBSCRIPTIONS = "/3gpp-monitoring-event/v1/af1/subscriptions"


def generate_keys():
    shared = rsa.generate_private_key(public_exponent=65537, key_size=2048)
    keys = {
        kind + bits: shared for kind in ("RS", "PS") for bits in ("256", "384", "512")
    }
    keys["ES256"] = ec.generate_private_key(ec.SECP256R1())
    keys["ES384"] = ec.generate_private_key(ec.SECP384R1())
    keys["EdDSA"] = ed25519.Ed25519PrivateKey.generate()
    return keys


KEYS, STRANGE_KEYS = generate_keys(), generate_keys()


def bearer(algorithm, keys=KEYS):
    claims = {
        "iss": "https://ccf.example.com",
        "aud": "notifd",
        "client_id": "af1",
        "scope": "3gpp#notifd:3gpp-monitoring-event",
        "exp": int(time.time()) + 3600,
    }
    token = jwt.encode(claims, keys[algorithm], algorithm, {"kid": algorithm})
    return {"Authorization": f"Bearer {token}"}


def exchange(stream, method, path, headers, body=None):
    connection = http.client.HTTPConnection(NAME)
    connection.sock = stream
    with stream:
        headers = headers | {"Content-Type": "application/json"}
        connection.request(method, path, body and json.dumps(body), headers)
        answer = connection.getresponse()
        return answer.status, json.load(answer)


@dataclass
class Daemon:
    authority: trustme.CA
    server: int
    internal: int

    def dial(self, port):
        return socket.create_connection(("127.0.0.1", port), PATIENCE)

    def context(self):
        context = ssl.create_default_context()
        self.authority.configure_trust(context)
        return context

    def secure(self, context=None):
        context = context or self.context()
        return context.wrap_socket(self.dial(self.server), server_hostname=NAME)


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    home = tmp_path_factory.mktemp("notifd")
    authority = trustme.CA(key_type=trustme.KeyType.RSA)
    issued = authority.issue_cert(NAME, key_type=trustme.KeyType.RSA)
    issued.cert_chain_pems[0].write_to_path(home / "server.crt")
    issued.private_key_pem.write_to_path(home / "server.key")
    keys = [
        jwt.get_algorithm_by_name(name).to_jwk(key.public_key(), as_dict=True)
        | {"kid": name, "alg": name}
        for name, key in KEYS.items()
    ]
    (home / "jwks.json").write_text(json.dumps({"keys": keys}))
    environment = {
        "NOTIFD_CONFIG": os.path.abspath("config/production.toml"),
        "NOTIFD_SERVER__LISTEN": "127.0.0.1:0",
        "NOTIFD_SERVER__TLS__CERT": "server.crt",
        "NOTIFD_SERVER__TLS__KEY": "server.key",
        "NOTIFD_INTERNAL__LISTEN": "127.0.0.1:0",
        "NOTIFD_INTERNAL__TOKEN": "operator",
        "NOTIFD_STORE__PATH": "notifd.db",
        "NOTIFD_AUTH__JWT__KEYS": "jwks.json",
        "NOTIFD_AUTH__JWT__ALGORITHMS": ",".join(KEYS),
    }
    log, command = home / "log", [os.path.abspath(os.environ["NOTIFD"])]
    with (
        log.open("w") as output,
        subprocess.Popen(command, cwd=home, env=environment, stderr=output) as process,
    ):
        try:
            pattern = r'"server":"[\d.]+:(\d+)","internal":"[\d.]+:(\d+)"'
            while not (ready := re.search(pattern, log.read_text())):
                assert process.poll() is None, log.read_text()
                time.sleep(0.05)
            yield Daemon(authority, *map(int, ready.groups()))
        finally:
            process.kill()


@pytest.mark.parametrize("algorithm", KEYS)
def test_each_algorithm_admits_the_issuers_key_alone(daemon, algorithm):
    for keys, expected in ((KEYS, 200), (STRANGE_KEYS, 401)):
        status, body = exchange(
            daemon.secure(), "GET", SUBSCRIPTIONS, bearer(algorithm, keys)
        )
        assert status == expected, body


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3])
@pytest.mark.parametrize("protocol", ["h2", "http/1.1"])
def test_both_versions_of_tls_negotiate_both_of_http(daemon, version, protocol):
    context = daemon.context()
    context.minimum_version = context.maximum_version = version
    context.set_alpn_protocols([protocol])
    with daemon.secure(context) as stream:
        assert stream.selected_alpn_protocol() == protocol


def test_a_client_with_a_jwt_gets_a_notification_over_wss(daemon):
    report = {"monitoringType": "LOCATION_REPORTING", "externalId": "ue1@example.com"}
    with socket.socket() as dead:
        dead.bind(("127.0.0.1", 0))
        subscription = report | {
            "maximumNumberOfReports": 5,
            "notificationDestination": f"http://127.0.0.1:{dead.getsockname()[1]}/",
            "websockNotifConfig": {"requestWebsocketUri": True},
        }
        credentials = bearer("RS256")
        status, created = exchange(
            daemon.secure(), "POST", SUBSCRIPTIONS, credentials, subscription
        )
        assert status == 201, created
        uri = created["websockNotifConfig"]["websocketUri"]
        assert urllib.parse.urlsplit(uri)[:2] == ("wss", f"{NAME}:8443")

        # The open connection stands in for the DNS entry that a deployment has.
        with connect(
            uri,
            sock=daemon.dial(daemon.server),
            ssl=daemon.context(),
            proxy=None,
            additional_headers=credentials,
            open_timeout=PATIENCE,
        ) as websocket:
            status, receipt = exchange(
                daemon.dial(daemon.internal),
                "POST",
                "/intake/v1/events",
                {"Authorization": "Bearer operator"},
                {"kind": "monitoring", "report": report},
            )
            assert status == 202, receipt
            head, body = websocket.recv(PATIENCE).split(b"\r\n\r\n")
    assert head.startswith(b"3GPP-WS-Notif-Seq: 0001\r\n")
    assert json.loads(body)["subscription"] == created["self"]

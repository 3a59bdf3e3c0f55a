"""The daemon, a core, a subscriber and a packet capture, all on loopback ports of their own."""

import http.client
import json
import os
import queue
import socket
import subprocess
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from core import CORE_REALM, RELAY, RELAY_REALM, SCEF, SCEF_REALM, Hss, Mme
from diameter.message import constants

PATIENCE = 45
MME = f"mme.{CORE_REALM}"


def until(what: str, condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, f"waited {PATIENCE} s for {what}"
        time.sleep(0.05)


class Lab:
    def __init__(self, directory: Path, relayed: bool, stack: ExitStack) -> None:
        self.directory, self.relayed, self.stack = directory, relayed, stack
        self.server, self.internal, self.scef_port, self.hss_port, self.mme_port = (
            self.reserve_port() for _ in range(5)
        )
        self.diameter_ports = [self.scef_port, self.hss_port, self.mme_port]
        self.neighbour = (RELAY, RELAY_REALM) if relayed else (SCEF, SCEF_REALM)
        self.notifications: queue.Queue[dict[str, Any]] = queue.Queue()
        self.callback = self.start_subscriber()
        self.capture = self.start_capture()

        self.held: dict[int, Any] = {}
        self.hss = Hss(self.held, self.neighbour, self.hss_port)
        stack.callback(lambda: self.hss.node.stop(force=True))
        self.write_settings()
        self.start_daemon()
        role = {"listen": self.mme_port} if relayed else {"connect": self.scef_port}
        self.mme = Mme(MME, constants.APP_3GPP_T6A_T6B, self.neighbour, **role)
        stack.callback(self.mme.node.stop, force=True)
        if relayed:
            self.start_relay()
        self.wait_for_core()

    def reserve_port(self) -> int:
        """Bound but not listening: the port stays ours, and our servers can still bind it."""
        holder = self.stack.enter_context(socket.socket())
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        return holder.getsockname()[1]

    def spawn(self, name: str, *command: str) -> subprocess.Popen[bytes]:
        with (self.directory / f"{name}.log").open("ab") as log:
            process = subprocess.Popen(
                command, cwd=self.directory, stdout=log, stderr=log
            )
        self.stack.callback(process.wait)
        self.stack.callback(process.kill)
        return process

    def log(self, name: str) -> str:
        return (self.directory / f"{name}.log").read_text(errors="replace")

    def start_subscriber(self) -> str:
        notifications = self.notifications

        class Subscriber(BaseHTTPRequestHandler):
            def do_POST(self) -> None:
                body = self.rfile.read(int(self.headers["Content-Length"]))
                self.send_response(204)
                self.end_headers()
                notifications.put(json.loads(body))

        server = ThreadingHTTPServer(("127.0.0.1", 0), Subscriber)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        self.stack.callback(server.shutdown)
        return f"http://127.0.0.1:{server.server_port}/"

    def start_capture(self) -> subprocess.Popen[bytes]:
        ports = " or ".join(f"tcp port {port}" for port in self.diameter_ports)
        ours = f"src host 127.0.0.1 and dst host 127.0.0.1 and ({ports})"
        capture = self.spawn(
            "dumpcap", "dumpcap", "-qp", "-i", "lo", "-f", ours, "-w", "pcap"
        )
        until(
            "dumpcap",
            lambda: "File:" in self.log("dumpcap") or capture.poll() is not None,
        )
        assert capture.poll() is None, self.log("dumpcap")
        return capture

    def write_settings(self) -> None:
        caller = (
            f'{{ host = "{RELAY if self.relayed else MME}", from = ["127.0.0.1/32"] }}'
        )
        peers = caller if self.relayed else f'"127.0.0.1:{self.hss_port}", {caller}'
        (self.directory / "notifd.toml").write_text(f"""
            server.listen = "127.0.0.1:{self.server}"
            internal.listen = "127.0.0.1:{self.internal}"
            [network]
            kind = "s6t"
            cleanup = {{ retry = "100ms", max_retry = "500ms", recheck = 0 }}
            [network.s6t]
            peers = [{peers}]
            listen = "127.0.0.1:{self.scef_port}"
            origin_host = "{SCEF}"
            origin_realm = "{SCEF_REALM}"
            destination_realm = "{CORE_REALM}"
            mmes = ["{MME}"]
            request_timeout = "20s"
            watchdog = "2s"
            max_reconnect = "1s"
        """)

    def start_daemon(self) -> None:
        binary = str(Path(os.environ["NOTIFD"]).resolve())
        self.daemon = self.spawn("notifd", binary, "serve", "--config", "notifd.toml")
        until("the daemon", self.metrics)

    def start_relay(self) -> None:
        """It listens nowhere, and connects to all three."""
        peers = zip([SCEF, f"hss.{CORE_REALM}", MME], self.diameter_ports, strict=True)
        lines = [
            f'Identity = "{RELAY}"; Realm = "{RELAY_REALM}";',
            "Port = 0; SecPort = 0; No_SCTP; No_IPv6; TcTimer = 1; TwTimer = 6;",
            *(
                f'ConnectPeer = "{host}" {{ ConnectTo = "127.0.0.1"; Port = {port}; No_TLS; }};'
                for host, port in peers
            ),
        ]
        (self.directory / "relay.conf").write_text("\n".join(lines))
        self.spawn("relay", "stdbuf", "-oL", "freeDiameterd", "-c", "relay.conf")

    def metrics(self) -> str:
        try:
            return self.call("GET", "/metrics", port=self.internal)[1]
        except ConnectionError:
            return ""

    def peers_up(self) -> list[bool]:
        samples = [
            line for line in self.metrics().splitlines() if "network_peer_up{" in line
        ]
        return [float(sample.split()[-1]) == 1 for sample in samples]

    def wait_for_core(self) -> None:
        until("the daemon's peers", lambda: set(self.peers_up()) == {True})
        for node in (self.hss, self.mme):
            node.wait_for_ready(PATIENCE)
            until("a route", node.reaches_daemon)

    def call(
        self, method: str, target: str, body: object = None, port: int | None = None
    ) -> tuple[int, Any]:
        connection = http.client.HTTPConnection(
            "127.0.0.1", port or self.server, timeout=PATIENCE
        )
        try:
            headers = {"Content-Type": "application/json"} if body else {}
            connection.request(
                method, urlsplit(target).path, body and json.dumps(body), headers
            )
            response = connection.getresponse()
            text = response.read().decode()
            is_json = "json" in response.getheader("Content-Type", "")
            return response.status, json.loads(text) if is_json else text
        finally:
            connection.close()

    def decode(self, shown: str, *fields: str) -> list[str]:
        """What tshark makes of the packets that pass the display filter `shown`."""
        command = ["tshark", "-n", "-r", "pcap", "-Y", shown, "-T", "fields"]
        command += [f"-dtcp.port=={port},diameter" for port in self.diameter_ports]
        command += [f"-e{field}" for field in fields]
        result = subprocess.run(
            command,
            cwd=self.directory,
            env=os.environ | {"TZ": "UTC"},
            capture_output=True,
            check=True,
        )
        return result.stdout.decode().splitlines()

"""The daemon, and a subscriber's two ways of hearing from it. Everything is on loopback."""

import json
import os
import queue
import subprocess
import threading
import time
from contextlib import ExitStack
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import oracle
import requests
from oracle import Json
from websockets.sync.client import connect

PATIENCE = 60


class Daemon:
    def __init__(self, directory: Path, settings: str = "") -> None:
        self.directory, self.settings = directory, settings
        self.server = self.internal = "127.0.0.1:0"
        self.session = requests.Session()
        self.session.trust_env = False
        self.start()

    def start(self) -> None:
        """Starts it, on the ports and the store that it had before, if any."""
        (self.directory / "notifd.toml").write_text(
            f'server.listen = "{self.server}"\ninternal.listen = "{self.internal}"\n'
            f'log.format = "json"\ndelivery.callback.allow = ["127.0.0.1/32"]\n{self.settings}'
        )
        log = self.directory / "log"
        command = [
            Path(os.environ["NOTIFD"]).resolve(),
            "serve",
            "--config",
            "notifd.toml",
        ]
        with log.open("w") as output:
            self.process = subprocess.Popen(command, cwd=self.directory, stderr=output)
        deadline = time.monotonic() + PATIENCE
        while self.process.poll() is None and time.monotonic() < deadline:
            for line in log.read_text().splitlines(keepends=True):
                if '"ready"' in line and line.endswith("\n"):
                    entry = json.loads(line)
                    fields = entry.get("fields", entry)
                    self.server, self.internal = fields["server"], fields["internal"]
                    return
            time.sleep(0.01)
        self.kill()
        raise AssertionError(f"the daemon did not start: {log.read_text()}")

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()
        self.session.close()

    def call(
        self,
        method: str,
        target: str,
        status: int,
        body: Json = None,
        media_type: str = "application/json",
        headers: dict[str, str] | None = None,
    ) -> requests.Response:
        """A request to one of the three APIs. The answer must have this status, and conform."""
        response = self.session.request(
            method,
            f"http://{self.server}{target.removeprefix(f'http://{self.server}')}",
            data=None if body is None else json.dumps(body).encode(),
            headers={"Content-Type": media_type, **(headers or {})},
            timeout=PATIENCE,
        )
        assert response.status_code == status, response.text
        oracle.check_response(response)
        return response

    def offer(self, events: Json) -> requests.Response:
        url = f"http://{self.internal}/intake/v1/events"
        return self.session.post(url, json=events, timeout=PATIENCE)

    def emit(self, events: Json) -> int:
        """The number of subscriptions that the events matched."""
        response = self.offer(events)
        assert response.status_code == 202, response.text
        return response.json()["matched"]

    def provision(self, group: str, members: list[str]) -> None:
        url = f"http://{self.internal}/admin/v1/groups/{group}"
        self.session.put(
            url, json={"externalIds": members}, timeout=PATIENCE
        ).raise_for_status()


class Callback:
    """A receiver. While `status` is 204 it keeps what it is sent."""

    def __init__(self) -> None:
        self.status = 204
        self.bodies: queue.SimpleQueue[tuple[str, bytes]] = queue.SimpleQueue()
        owner = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self) -> None:
                body = self.rfile.read(int(self.headers["Content-Length"]))
                status = owner.status
                if status == 204:
                    owner.bodies.put((self.headers["Content-Type"], body))
                self.send_response(status)
                self.end_headers()

            def log_message(self, *_: object) -> None:
                pass

        self.server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server.server_port}/callback"
        threading.Thread(
            target=self.server.serve_forever, args=[0.01], daemon=True
        ).start()

    def next(self) -> Json:
        media_type, body = self.bodies.get(timeout=PATIENCE)
        assert media_type == "application/json"
        return json.loads(body)

    def close(self) -> None:
        self.server.shutdown()
        self.server.server_close()


class Subscriber:
    """Takes one subscription's notifications by callback, or by WebSocket if `by_socket`."""

    def __init__(self, daemon: Daemon, callback: Callback, by_socket: bool) -> None:
        self.daemon, self.callback, self.by_socket = daemon, callback, by_socket
        self.socket, self.opened = None, ExitStack()
        if by_socket:
            callback.status = 503

    def subscribe(self, collection: str, body: Json) -> str:
        body = {**body, "notificationDestination": self.callback.url}
        if self.by_socket:
            body["websockNotifConfig"] = {"requestWebsocketUri": True}
        response = self.daemon.call("POST", collection, 201, body)
        self.resource = response.json()
        return response.headers["Location"]

    def next(self) -> Json:
        if not self.by_socket:
            return self.callback.next()
        if self.socket is None:
            uri = self.resource["websockNotifConfig"]["websocketUri"]
            self.socket = self.opened.enter_context(connect(uri, proxy=None))
        frame = self.socket.recv(timeout=PATIENCE)
        assert isinstance(frame, bytes)
        head, body = frame.split(b"\r\n\r\n", 1)
        number, *lines = head.decode().split("\r\n")
        headers = dict(line.split(": ", 1) for line in lines)
        assert number.startswith("3GPP-WS-Notif-Seq: ")
        assert headers == {
            "Content-Type": "application/json",
            "Content-Length": str(len(body)),
        }
        self.socket.send(f"{number}\r\n204 No Content\r\n\r\n".encode())
        return json.loads(body)

    def close(self) -> None:
        self.opened.close()

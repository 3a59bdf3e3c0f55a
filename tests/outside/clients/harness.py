"""A daemon and a callback receiver on spare loopback ports."""

import http.client
import json
import os
import queue
import subprocess
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

PATIENCE = 30
PREFIX = "/nef/api/v1"


def expect(what: str, found: object, wanted: object) -> None:
    if found != wanted:
        raise SystemExit(f"FAILED {what}: expected {wanted!r}, found {found!r}")


@dataclass
class Reply:
    status: int
    headers: http.client.HTTPMessage
    body: Any


def send(
    address: str, method: str, path: str, content_type: str | None, body: str | None
) -> Reply:
    connection = http.client.HTTPConnection(address, timeout=PATIENCE)
    try:
        headers = {"Content-Type": content_type} if content_type else {}
        connection.request(method, path, body, headers)
        response = connection.getresponse()
        content = response.read()
        parsed = json.loads(content) if content else None
        return Reply(response.status, response.headers, parsed)
    finally:
        connection.close()


@dataclass
class Daemon:
    server: str
    internal: str

    def report(self, **report: object) -> None:
        event = json.dumps({"kind": "monitoring", "report": report})
        path = "/intake/v1/events"
        reply = send(self.internal, "POST", path, "application/json", event)
        expect(f"the intake's answer ({reply.body})", reply.status, 202)


@contextmanager
def daemon(binary: str, compat: str) -> Iterator[Daemon]:
    """Runs notifd on an empty store, with these further lines under [compat]."""
    settings = f"""
        server.listen = "127.0.0.1:0"
        internal.listen = "127.0.0.1:0"
        log.format = "json"
        [compat]
        path_prefixes = ["{PREFIX}"]
        {compat}
    """
    environment = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith("NOTIFD_")
    }
    with tempfile.TemporaryDirectory() as directory:
        Path(directory, "notifd.toml").write_text(settings)
        process = subprocess.Popen(
            [Path(binary).resolve(), "serve", "--config", "notifd.toml"],
            cwd=directory,
            env=environment,
            stderr=subprocess.PIPE,
            text=True,
        )
        try:
            yield await_ready(process)
        finally:
            process.kill()
            process.wait()


def await_ready(process: subprocess.Popen[str]) -> Daemon:
    assert process.stderr is not None
    log = []
    for line in process.stderr:
        log.append(line)
        entry = json.loads(line) if line.startswith("{") else {}
        fields = entry.get("fields", entry)
        if fields.get("message") == "ready":
            # The rest of the log is read too, so that the daemon never waits for the pipe.
            threading.Thread(target=process.stderr.read, daemon=True).start()
            return Daemon(fields["server"], fields["internal"])
    raise SystemExit("notifd ended before it was ready:\n" + "".join(log))


class Receiver(ThreadingHTTPServer):
    """Answers 200 with a body, as many real receivers do."""

    def __init__(self) -> None:
        super().__init__(("127.0.0.1", 0), Callback)
        self.address = f"127.0.0.1:{self.server_port}"
        self.inbox: queue.Queue[tuple[str, Any]] = queue.Queue()
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def next_at(self, path: str) -> Any:
        """The next notification at this path; those at others are passed over."""
        while True:
            found, body = self.inbox.get(timeout=PATIENCE)
            if found == path:
                return body


class Callback(BaseHTTPRequestHandler):
    server: Receiver

    def do_POST(self) -> None:
        body = self.rfile.read(int(self.headers["Content-Length"]))
        answer = b'{"ack": "TRUE"}'
        self.send_response(200)
        self.send_header("Content-Type", "application/json")
        self.send_header("Content-Length", str(len(answer)))
        self.end_headers()
        self.wfile.write(answer)
        self.server.inbox.put((self.path, json.loads(body)))

    def log_message(self, format: str, *arguments: object) -> None:
        """Keeps the access log out of the suite's output."""

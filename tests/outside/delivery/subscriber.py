"""Subscribes with a dead callback, and takes everything over a WebSocket."""

import http.client
import json
import os
import re
import socket
import subprocess
import sys
import tempfile
import threading
import time
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from websockets.exceptions import ConnectionClosed
from websockets.sync.client import ClientConnection, connect

EVENTS = 10_000
BATCH = 50
KILL_AFTER = 3_000
PATIENCE = 60
DEVICE = "ue1@example.com"
FRAME = re.compile(rb"3GPP-WS-Notif-Seq: (\d{4,})\r\n(.*?)\r\n\r\n(.*)", re.DOTALL)
HTTP = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def expect(what: str, found: object, wanted: object) -> None:
    if found != wanted:
        raise SystemExit(f"FAILED {what}: expected {wanted!r}, found {found!r}")


class Daemon:
    """notifd with its default settings, on spare ports that stay the same."""

    def __init__(self, binary: str, directory: str) -> None:
        self.binary, self.directory = Path(binary).resolve(), directory
        self.server = self.internal = "127.0.0.1:0"
        self.start()

    def start(self) -> None:
        log = Path(self.directory, "log")
        with log.open("w") as output:
            self.process = subprocess.Popen(
                [self.binary],
                cwd=self.directory,
                stderr=output,
                env={
                    "PATH": os.defpath,
                    "NOTIFD_SERVER__LISTEN": self.server,
                    "NOTIFD_INTERNAL__LISTEN": self.internal,
                },
            )
        address = r"\S*?(127\.0\.0\.1:\d+)"
        pattern = re.compile(rf"ready.*server={address}.*internal={address}.*\n")
        deadline = time.monotonic() + PATIENCE
        while not (ready := pattern.search(log.read_text())):
            if self.process.poll() is not None or time.monotonic() > deadline:
                self.kill()
                raise SystemExit(f"FAILED to start:\n{log.read_text()}")
            time.sleep(0.02)
        self.server, self.internal = ready.groups()

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()


def post(url: str, body: object) -> tuple[int, Any]:
    headers = {"Content-Type": "application/json"}
    request = urllib.request.Request(url, json.dumps(body).encode(), headers)
    with HTTP.open(request, timeout=PATIENCE) as response:
        return response.status, json.load(response)


def emit(daemon: Daemon, cells: list[str]) -> None:
    report = {"monitoringType": "LOCATION_REPORTING", "externalId": DEVICE}
    events = [
        {"kind": "monitoring", "report": report | {"locationInfo": {"cellId": cell}}}
        for cell in cells
    ]
    status, _ = post(f"http://{daemon.internal}/intake/v1/events", events)
    expect("the intake's status", status, 202)


@dataclass
class Frame:
    sequence: bytes
    body: Any

    @property
    def cell(self) -> str:
        return self.body["monitoringEventReports"][0]["locationInfo"]["cellId"]


def read(connection: ClientConnection) -> Frame:
    message = connection.recv(PATIENCE)
    parts = FRAME.fullmatch(message) if isinstance(message, bytes) else None
    if not parts:
        raise SystemExit(f"FAILED: not a binary notification frame: {message!r}")
    sequence, head, body = parts.groups()
    headers = [b"Content-Type: application/json", b"Content-Length: %d" % len(body)]
    expect("the frame's headers", head.split(b"\r\n"), headers)
    return Frame(sequence, json.loads(body))


def acknowledge(connection: ClientConnection, frame: Frame) -> Frame:
    connection.send(b"3GPP-WS-Notif-Seq: %b\r\n204 No Content\r\n\r\n" % frame.sequence)
    return frame


def withhold_an_ack(daemon: Daemon, connection: ClientConnection, link: str) -> None:
    test = acknowledge(connection, read(connection))
    expect("the first frame", test, Frame(b"0001", {"subscription": link}))
    emit(daemon, ["withheld", "acknowledged"])
    withheld = read(connection)
    expect("the first event", withheld.cell, "withheld")
    second = acknowledge(connection, read(connection))
    expect("the second event", second.cell, "acknowledged")
    expect("the retransmission", acknowledge(connection, read(connection)), withheld)
    print("the test notification came first; a withheld frame came again")


def produce(daemon: Daemon, killed: threading.Event) -> set[str]:
    """Gives the cells that were answered 202. A batch that fails is not sent again."""
    accepted: set[str] = set()
    first = 0
    while len(accepted) < EVENTS:
        if len(accepted) >= EVENTS - BATCH:
            expect("the kill came during the stream", killed.wait(PATIENCE), True)
        cells = [str(number) for number in range(first, first + BATCH)]
        first += BATCH
        try:
            emit(daemon, cells)
            accepted.update(cells)
        except (OSError, http.client.HTTPException):
            expect("a failure came from the kill", killed.wait(PATIENCE), True)
    emit(daemon, ["last"])
    return accepted


def survive_a_kill(daemon: Daemon, connection: ClientConnection, uri: str) -> None:
    arrived: dict[bytes, str] = {}

    def take(connection: ClientConnection) -> str:
        frame = read(connection)
        known = arrived.setdefault(frame.sequence, frame.cell)
        expect(f"the event under {frame.sequence!r}", frame.cell, known)
        return acknowledge(connection, frame).cell

    killed = threading.Event()
    with ThreadPoolExecutor() as pool:
        producer = pool.submit(produce, daemon, killed)
        while len(arrived) < KILL_AFTER:
            take(connection)
        daemon.kill()
        try:
            while True:
                take(connection)
        except ConnectionClosed:
            before = len(arrived)
        daemon.start()
        killed.set()
        with connect(uri, proxy=None) as again:
            while take(again) != "last":
                pass
        accepted = producer.result()
    expect("the events that were lost", accepted - set(arrived.values()), set())
    order = [int(cell) for cell in arrived.values() if cell.isdigit()]
    expect("each came under one number, in order", order == sorted(set(order)), True)
    print(f"all {len(accepted)} accepted events arrived, {before} before the kill")


def main() -> None:
    with tempfile.TemporaryDirectory() as directory, socket.socket() as dead:
        dead.bind(("127.0.0.1", 0))
        daemon = Daemon(sys.argv[1], directory)
        try:
            status, created = post(
                f"http://{daemon.server}/3gpp-monitoring-event/v1/af1/subscriptions",
                {
                    "externalId": DEVICE,
                    "monitoringType": "LOCATION_REPORTING",
                    "maximumNumberOfReports": 10 * EVENTS,
                    "notificationDestination": f"http://127.0.0.1:{dead.getsockname()[1]}/",
                    "requestTestNotification": True,
                    "websockNotifConfig": {"requestWebsocketUri": True},
                },
            )
            expect("the subscription's status", status, 201)
            uri = created["websockNotifConfig"]["websocketUri"]
            with connect(uri, proxy=None) as connection:
                withhold_an_ack(daemon, connection, created["self"])
                survive_a_kill(daemon, connection, uri)
        finally:
            daemon.kill()


if __name__ == "__main__":
    main()

"""A daemon, a callback receiver and a browser for each test."""

import json
import os
import queue
import re
import shutil
import subprocess
import threading
import time
import urllib.parse
import urllib.request
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

import pytest
from playwright.sync_api import Browser, Page, expect, sync_playwright

PATIENCE = 60
TOKEN = "the-token-of-the-operators"
SETTINGS = f"""
server.listen = "127.0.0.1:0"
internal = {{ listen = "127.0.0.1:0", token = "{TOKEN}" }}
delivery.callback = {{ retry_schedule = ["1h"], timeout = "60s" }}
"""
HTTP = urllib.request.build_opener(urllib.request.ProxyHandler({}))

expect.set_options(timeout=PATIENCE * 1000)


def until(condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "the condition never came to hold"
        time.sleep(0.05)


@dataclass
class Daemon:
    process: subprocess.Popen[bytes]
    public: str
    internal: str

    def call(self, method: str, path: str, body: object = None) -> Any:
        root = self.public if path.startswith("/3gpp") else self.internal
        request = urllib.request.Request(root + path, method=method)
        request.add_header("Authorization", f"Bearer {TOKEN}")
        if body is not None:
            request.add_header("Content-Type", "application/json")
            request.data = json.dumps(body).encode()
        with HTTP.open(request, timeout=PATIENCE) as answer:
            return json.loads(answer.read() or "null")

    def subscribe(self, owner: str, device: str, destination: str) -> str:
        """Gives the id of a new subscription to the location of the device."""
        path = f"/3gpp-monitoring-event/v1/{urllib.parse.quote(owner, safe='')}/subscriptions"
        subscription = {
            "externalId": device,
            "monitoringType": "LOCATION_REPORTING",
            "maximumNumberOfReports": 100_000,
            "notificationDestination": destination,
        }
        return self.call("POST", path, subscription)["self"].rsplit("/", 1)[1]

    def report(self, device: str, *cells: str) -> None:
        report = {"monitoringType": "LOCATION_REPORTING", "externalId": device}
        events = [
            {
                "kind": "monitoring",
                "report": report | {"locationInfo": {"cellId": cell}},
            }
            for cell in cells
        ]
        self.call("POST", "/intake/v1/events", events)

    def dead_letters(self) -> int:
        return len(self.call("GET", "/admin/v1/dead-letters")["items"])


class Receiver(ThreadingHTTPServer):
    """Answers each callback with `status`, and keeps the cells of those that it accepts."""

    def __init__(self) -> None:
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}/callback"
        self.status = 204
        self.cells: queue.Queue[str] = queue.Queue()

    def next_cell(self) -> str:
        return self.cells.get(timeout=PATIENCE)


class Handler(BaseHTTPRequestHandler):
    server: Receiver

    def do_POST(self) -> None:
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        status = self.server.status
        if status == 204:
            for report in body["monitoringEventReports"]:
                self.server.cells.put(report["locationInfo"]["cellId"])
        self.send_response(status)
        self.end_headers()

    def do_GET(self) -> None:
        """An empty page, which to the console is another site."""
        self.send_response(200)
        self.send_header("Content-Type", "text/html")
        self.end_headers()


@pytest.fixture
def receiver() -> Iterator[Receiver]:
    with Receiver() as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def daemon(tmp_path: Path) -> Iterator[Daemon]:
    (tmp_path / "notifd.toml").write_text(SETTINGS)
    log = tmp_path / "log"
    command = [os.path.abspath(os.environ["NOTIFD"]), "--config", "notifd.toml"]
    with (
        log.open("w") as output,
        subprocess.Popen(command, cwd=tmp_path, stderr=output) as process,
    ):
        try:
            ready = re.compile(r"ready.* server=([\d.:]+) internal=([\d.:]+)")
            until(lambda: ready.search(log.read_text()))
            public, internal = ready.findall(log.read_text())[0]
            yield Daemon(process, f"http://{public}", f"http://{internal}")
        finally:
            process.kill()
            print(log.read_text())


@pytest.fixture(scope="session")
def browser() -> Iterator[Browser]:
    chromium = shutil.which("chromium")
    assert chromium, "chromium is not installed"
    only_loopback = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=chromium, args=[only_loopback, "--no-proxy-server"]
        )


@pytest.fixture
def page(
    browser: Browser, daemon: Daemon, request: pytest.FixtureRequest
) -> Iterator[Page]:
    """The console, opened with HTTP Basic. A script error or a breach of its policy fails."""
    context = browser.new_context(
        http_credentials={"username": "operator", "password": TOKEN},
        viewport={"width": 1360, "height": 900},
    )
    context.set_default_timeout(PATIENCE * 1000)
    page = context.new_page()
    faults: list[str] = []
    page.on("pageerror", lambda error: faults.append(error.message))
    page.on("console", lambda message: faults.append(message.text))
    page.goto(daemon.internal)
    yield page
    if directory := os.environ.get("NOTIFD_SCREENSHOTS"):
        page.screenshot(path=Path(directory, f"{request.node.name}.png"))
    context.close()
    assert [fault for fault in faults if "Failed to load resource" not in fault] == []

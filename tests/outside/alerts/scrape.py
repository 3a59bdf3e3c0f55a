"""Has Prometheus scrape a daemon, and checks that the alert rules name metrics that it got."""

import json
import os
import re
import socket
import subprocess
import sys
import time
import urllib.parse
import urllib.request
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

RULES = Path("config/alerts.yaml").resolve()
TOKEN = "the-token-that-prometheus-sends"
HTTP = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def start(stack: ExitStack, command: list[str], log: Path) -> None:
    process = subprocess.Popen(
        command, cwd=log.parent, stderr=stack.enter_context(log.open("w"))
    )
    stack.callback(process.wait)
    stack.callback(process.kill)


def until(what: str, condition: Callable[[], object], log: Path) -> None:
    deadline = time.monotonic() + 60
    while not condition():
        if time.monotonic() > deadline:
            sys.exit(f"waited a minute for {what}\n{log.read_text()}")
        time.sleep(0.1)


def address_in(log: Path, pattern: str) -> str:
    until(pattern, lambda: re.search(pattern, log.read_text()), log)
    return re.findall(pattern, log.read_text())[0]


def query(prometheus: str, expression: str) -> list[dict[str, dict[str, str]]]:
    url = f"http://{prometheus}/api/v1/query?{urllib.parse.urlencode({'query': expression})}"
    with HTTP.open(url, timeout=30) as answer:
        return json.load(answer)["data"]["result"]


def main(work: Path, stack: ExitStack) -> None:
    # A core network that is not there, so that there is a peer to report on.
    absent = stack.enter_context(socket.socket())
    absent.bind(("127.0.0.1", 0))
    (work / "notifd.toml").write_text(f"""
        server.listen = "127.0.0.1:0"
        internal = {{ listen = "127.0.0.1:0", token = "{TOKEN}" }}
        network.kind = "udm"
        network.udm.api_root = "http://127.0.0.1:{absent.getsockname()[1]}"
    """)
    log = work / "notifd.log"
    start(
        stack, [os.path.abspath(os.environ["NOTIFD"]), "--config", "notifd.toml"], log
    )
    job = {
        "job_name": "notifd",
        "scrape_interval": "1s",
        "authorization": {"credentials": TOKEN},
        "static_configs": [{"targets": [address_in(log, r"internal=([\d.:]+)")]}],
    }
    settings = {"rule_files": [str(RULES)], "scrape_configs": [job]}
    (work / "prometheus.yml").write_text(json.dumps(settings))
    log = work / "prometheus.log"
    flags = ["--config.file=prometheus.yml", "--storage.tsdb.path=series"]
    start(stack, ["prometheus", *flags, "--web.listen-address=127.0.0.1:0"], log)
    prometheus = address_in(log, r'msg="Listening on" address=([\d.:]+)')
    until("Prometheus", lambda: "Server is ready" in log.read_text(), log)
    until("a scrape", lambda: query(prometheus, "up == 1"), log)

    selectors = set(re.findall(r"notifd_\w+(?:\{.*?\})?", RULES.read_text()))
    unknown = [selector for selector in selectors if not query(prometheus, selector)]
    assert selectors and not unknown, (
        f"the rules name metrics that do not exist: {unknown}"
    )
    manual = Path("docs/operations.md").read_text()
    names = {
        series["metric"]["__name__"]
        for series in query(prometheus, '{__name__=~"notifd.*"}')
    }
    names = {re.sub(r"^notifd_|_(bucket|sum|count)$", "", name) for name in names}
    names.update(re.findall(r"alert: (\w+)", RULES.read_text()))
    undocumented = [name for name in names if f"`{name}" not in manual]
    assert not undocumented, f"docs/operations.md lacks {undocumented}"
    print(f"Prometheus scraped all {len(selectors)} metrics that the rules name")


if __name__ == "__main__":
    with ExitStack() as processes:
        main(Path(sys.argv[1]), processes)

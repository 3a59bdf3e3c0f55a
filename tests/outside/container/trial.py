"""Runs the image as an engine would, with its own settings, and has it deliver a callback.

The arguments are the buildah command. It must run in a network namespace of its own, where it
makes up a container network on the loopback device.
"""

import json
import os
import subprocess
import sys
import time
import urllib.request
from pathlib import Path

BUILDAH = sys.argv[1:]
CONTAINER, NEIGHBOUR = "172.17.0.2", "172.17.0.3"
PUBLISHED = "localhost:18080"
HTTP = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def output(command: list[str], given: bytes = b"") -> bytes:
    return subprocess.run(
        command, input=given, stdout=subprocess.PIPE, check=True
    ).stdout


def status(command: list[str]) -> int:
    """What `buildah run` passes on reliably: it can lose the output of a short command."""
    return subprocess.run(command, stdin=subprocess.DEVNULL, check=False).returncode


def make_network() -> None:
    links = json.loads(output(["ip", "-json", "link"]))
    assert not any("UP" in link["flags"] for link in links), (
        "this is not a new network namespace"
    )
    output(["ip", "link", "set", "lo", "up"])
    for address in (CONTAINER, NEIGHBOUR):
        output(["ip", "address", "add", f"{address}/32", "dev", "lo"])


def subscribe(destination: str) -> str:
    """Gives the link of a subscription that is made as if through a published port."""
    subscription = {
        "externalId": "ue1@example.com",
        "monitoringType": "LOCATION_REPORTING",
        "maximumNumberOfReports": 1,
        "notificationDestination": destination,
    }
    request = urllib.request.Request(
        f"http://{CONTAINER}:8080/3gpp-monitoring-event/v1/af1/subscriptions",
        json.dumps(subscription).encode(),
        {"Content-Type": "application/json", "Host": PUBLISHED},
    )
    with HTTP.open(request, timeout=60) as answer:
        return answer.headers["Location"]


def daemon_user() -> int:
    for process in Path("/proc").glob("[0-9]*"):
        if (process / "cmdline").read_bytes() == b"/usr/local/bin/notifd\0serve\0":
            return process.stat().st_uid
    sys.exit("the daemon is not running")


def main() -> None:
    make_network()
    image = json.loads(output([*BUILDAH, "inspect", "--type", "image", "notifd"]))[
        "Docker"
    ]
    entrypoint, command = image["config"]["Entrypoint"], image["config"]["Cmd"]
    health_check = image["config"]["Healthcheck"]["Test"][1:]
    container = output([*BUILDAH, "from", "--pull-never", "notifd"]).decode().strip()
    run = [*BUILDAH, "run", "--env", "NOTIFD_AUTH__MODE=none", container, "--"]

    # Without auth.mode the settings are refused.
    assert status([*BUILDAH, "run", container, "--", *entrypoint, *command]) == 2
    assert status([*run, *health_check]) == 1

    daemon = subprocess.Popen([*run, *entrypoint, *command], stdin=subprocess.DEVNULL)
    while status([*run, *health_check]):
        assert daemon.poll() is None, "the daemon ended"
        time.sleep(0.2)
    assert daemon_user() == 65532

    destination = f"http://{NEIGHBOUR}:9000"
    listen = [os.environ["NOTIFD"], "listen", destination, "--count", "1"]
    receiver = subprocess.Popen(listen, stdout=subprocess.PIPE)
    link = subscribe(destination)
    assert link.startswith(f"http://{PUBLISHED}/"), link
    report = {"monitoringType": "LOCATION_REPORTING", "externalId": "ue1@example.com"}
    event = json.dumps({"kind": "monitoring", "report": report})
    output([*run, *entrypoint, "emit"], event.encode())
    assert json.loads(receiver.communicate()[0])["body"]["subscription"] == link

    console = urllib.request.Request(
        f"http://{CONTAINER}:8081/", headers={"Host": "localhost"}
    )
    with HTTP.open(console, timeout=60) as page:
        assert b"<title>notifd" in page.read()
    assert status([*run, *entrypoint, "backup", "/var/lib/notifd/copy.db"]) == 0
    print("The image delivered a callback")


if __name__ == "__main__":
    main()

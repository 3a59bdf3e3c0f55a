import subprocess
from collections.abc import Iterator
from contextlib import ExitStack

import pytest
from lab import Lab, until

# Command codes: capabilities, watchdog, disconnect, configuration and reporting.
COMMANDS = {"257", "280", "282", "8388718", "8388719"}


@pytest.fixture(scope="module", params=["direct", "relayed"])
def lab(
    request: pytest.FixtureRequest, tmp_path_factory: pytest.TempPathFactory
) -> Iterator[Lab]:
    """Every scenario runs on both routes, and then tshark judges all that they sent."""
    directory = tmp_path_factory.mktemp(request.param)
    print(f"The logs and the capture are in {directory}")
    with ExitStack() as stack:
        lab = Lab(directory, request.param == "relayed", stack)
        yield lab
        until("a watchdog request", lambda: has_seen(lab, 280))
        lab.daemon.terminate()
        assert lab.daemon.wait(30) == 0
        until("the disconnect request", lambda: has_seen(lab, 282))
        lab.capture.terminate()
        lab.capture.wait(30)
        check_capture(lab)


FROM_DAEMON = 'diameter.Origin-Host == "scef.exposure.test"'


def has_seen(lab: Lab, command: int) -> bool:
    shown = f"{FROM_DAEMON} && diameter.cmd.code == {command} && diameter.flags.request == 1"
    try:
        return bool(lab.decode(shown, "frame.number"))
    except subprocess.CalledProcessError:
        # The file may end in the middle of a packet while it is being written.
        return False


def check_capture(lab: Lab) -> None:
    sent = ",".join(lab.decode(FROM_DAEMON, "diameter.cmd.code"))
    assert set(sent.split(",")) == COMMANDS
    faulty = " || ".join(
        [
            "_ws.malformed",
            "diameter.invalid_avp_len",
            "diameter.avp.invalid-len",
            "diameter.avp.pad.missing",
            "diameter.avp.pad.non_zero",
            "diameter.reserved_bit_set",
            f"({FROM_DAEMON} && (diameter.avp.code.unknown || diameter.avp.no_data))",
        ]
    )
    assert lab.decode(faulty, "frame.number", "_ws.expert.message") == []
    assert set(lab.decode("diameter.MSISDN", "e164.msisdn")) == {"15555550100"}
    expiries = lab.decode(
        "diameter.Monitoring-Duration", "diameter.Monitoring-Duration"
    )
    assert "Jan  1, 2040 00:00:00.000000000 UTC" in expiries

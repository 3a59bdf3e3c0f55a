from collections.abc import Iterator
from pathlib import Path

import pytest

pytest.register_assert_rewrite("harness", "oracle")

from harness import Callback, Daemon, Subscriber


@pytest.fixture
def daemon(tmp_path: Path, request: pytest.FixtureRequest) -> Iterator[Daemon]:
    """A test can give settings as this fixture's indirect parameter."""
    running = Daemon(tmp_path, getattr(request, "param", ""))
    yield running
    running.kill()
    assert "panicked" not in (tmp_path / "log").read_text()


@pytest.fixture
def callback() -> Iterator[Callback]:
    receiver = Callback()
    yield receiver
    receiver.close()


@pytest.fixture(params=["callback", "websocket"])
def subscriber(
    daemon: Daemon, callback: Callback, request: pytest.FixtureRequest
) -> Iterator[Subscriber]:
    either = Subscriber(daemon, callback, by_socket=request.param == "websocket")
    yield either
    either.close()

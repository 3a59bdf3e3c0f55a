"""A small HTTP/2 server and client in clear text, with prior knowledge."""

import contextlib
import json
import socket
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import urlsplit

from h2 import events
from h2.config import H2Configuration
from h2.connection import H2Connection


@dataclass
class Request:
    headers: dict[str, str]
    body: bytes = b""


@dataclass
class Response:
    status: int
    body: Any = None
    headers: dict[str, str] = field(default_factory=dict)


class Server:
    """Listens on loopback. After `stop` it keeps its port, and can `start` again."""

    def __init__(self, handle: Callable[[Request], Response]) -> None:
        self._handle = handle
        self._streams: list[socket.socket] = []
        self._listener = self._bind(0)
        self.port: int = self._listener.getsockname()[1]
        self.start()

    @staticmethod
    def _bind(port: int) -> socket.socket:
        listener = socket.socket()
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind(("127.0.0.1", port))
        return listener

    def start(self) -> None:
        self._listener.listen()
        self._acceptor = threading.Thread(target=self._accept, daemon=True)
        self._acceptor.start()

    def stop(self) -> None:
        with contextlib.suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        self._acceptor.join()
        self._listener.close()
        while self._streams:
            with contextlib.suppress(OSError):
                self._streams.pop().shutdown(socket.SHUT_RDWR)
        self._listener = self._bind(self.port)

    def close(self) -> None:
        self.stop()
        self._listener.close()

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                stream, _ = self._listener.accept()
                self._streams.append(stream)
                threading.Thread(target=self._serve, args=[stream], daemon=True).start()

    def _serve(self, stream: socket.socket) -> None:
        connection = H2Connection(
            H2Configuration(client_side=False, header_encoding="utf-8")
        )
        connection.initiate_connection()
        requests: dict[int, Request] = {}
        with stream, contextlib.suppress(OSError):
            while data := stream.recv(65536):
                for event in connection.receive_data(data):
                    if isinstance(event, events.RequestReceived):
                        requests[event.stream_id] = Request(dict(event.headers))
                    elif isinstance(event, events.DataReceived):
                        requests[event.stream_id].body += event.data
                        connection.acknowledge_received_data(
                            event.flow_controlled_length, event.stream_id
                        )
                    elif isinstance(event, events.StreamEnded):
                        response = self._handle(requests.pop(event.stream_id))
                        headers = {":status": str(response.status), **response.headers}
                        _send(connection, event.stream_id, headers, response.body)
                stream.sendall(connection.data_to_send())


def _send(
    connection: H2Connection, stream_id: int, headers: dict[str, str], body: Any
) -> None:
    if body is not None:
        headers.setdefault("content-type", "application/json")
    connection.send_headers(stream_id, list(headers.items()), end_stream=body is None)
    if body is not None:
        connection.send_data(stream_id, json.dumps(body).encode(), end_stream=True)


def post(url: str, body: Any) -> int:
    """Posts JSON, and gives the status."""
    parts = urlsplit(url)
    assert parts.hostname == "127.0.0.1", (
        f"{parts.hostname} is not the daemon under test"
    )
    connection = H2Connection(H2Configuration(header_encoding="utf-8"))
    connection.initiate_connection()
    target = {":method": "POST", ":scheme": "http", ":authority": parts.netloc}
    _send(connection, 1, {**target, ":path": parts.path}, body)
    with socket.create_connection((parts.hostname, parts.port), timeout=60) as stream:
        stream.sendall(connection.data_to_send())
        while data := stream.recv(65536):
            for event in connection.receive_data(data):
                if isinstance(event, events.ResponseReceived):
                    return int(dict(event.headers)[":status"])
            stream.sendall(connection.data_to_send())
    raise ConnectionError("the daemon closed the connection without an answer")

"""A connection that sends exactly the requests that it is given."""

import collections
import io
import socket
import struct
from typing import Any

from .schema import Fields, Message, key_of, take_varint
from .waiting import PATIENCE

CLIENT_ID = b"raw"


class Connection:
    def __init__(self, address: str) -> None:
        host, port = address.split(":")
        self.socket = socket.create_connection((host, int(port)), PATIENCE)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._sent = 0
        self._awaited: collections.deque[tuple[int, str, int]] = collections.deque()

    def __enter__(self) -> "Connection":
        return self

    def __exit__(self, *_: object) -> None:
        self.socket.close()

    def send(self, api: str, version: int, **values: Any) -> None:
        message = Message(f"{api}Request", version)
        self._sent += 1
        header = struct.pack(">hhih", key_of(api), version, self._sent, len(CLIENT_ID)) + CLIENT_ID
        body = header + (b"\0" if message.is_flexible else b"") + message.encode(values)
        self.socket.sendall(struct.pack(">i", len(body)) + body)
        if values.get("Acks") != 0:
            self._awaited.append((self._sent, api, version))

    def _take(self, count: int) -> bytes:
        data = b""
        while len(data) < count:
            if not (more := self.socket.recv(count - len(data))):
                raise ConnectionResetError("the broker has closed the connection")
            data += more
        return data

    def receive(self, as_version: int | None = None) -> Fields:
        """The answer to the oldest request that has none yet."""
        number, api, version = self._awaited.popleft()
        message = Message(f"{api}Response", version if as_version is None else as_version)
        source = io.BytesIO(self._take(int.from_bytes(self._take(4))))
        if int.from_bytes(source.read(4)) != number:
            raise ValueError("the answer is for another request")
        if message.is_flexible and api != "ApiVersions" and take_varint(source) != 0:
            raise ValueError("the answer's header has tags")
        return message.decode(source)

    def call(self, api: str, version: int, **values: Any) -> Fields:
        self.send(api, version, **values)
        return self.receive()

"""Kafka's messages as dictionaries, by the descriptions in the jar of Kafka's client.

Decoding is stricter than most clients are: a null where none is allowed is an error.
"""

import functools
import io
import json
import re
import struct
import zipfile
from typing import Any

from .jvm import HOME

NUMBERS = {"bool": "?", "int8": "b", "int16": "h", "uint16": "H", "int32": "i", "int64": "q", "float64": "d"}
NO_ID = bytes(16)

Fields = dict[str, Any]


@functools.cache
def _description(name: str) -> Fields:
    with zipfile.ZipFile(next(HOME.glob("lib/kafka-clients-*.jar"))) as jar:
        text = jar.read(f"common/message/{name}.json").decode()
    return dict(json.loads(re.sub(r"^\s*//.*", "", text, flags=re.MULTILINE)))


def key_of(api: str) -> int:
    return int(_description(f"{api}Request")["apiKey"])


def varint(number: int) -> bytes:
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


def take(source: io.BytesIO, count: int) -> bytes:
    if len(data := source.read(count)) != count:
        raise ValueError("the message ends too soon")
    return data


def take_varint(source: io.BytesIO) -> int:
    byte = take(source, 1)[0]
    return byte if byte < 128 else byte & 127 | take_varint(source) << 7


def _default(field: Fields) -> Any:
    kind, given = field["type"], field.get("default")
    if given == "null":
        return None
    if kind == "bool":
        return given in (True, "true")
    if kind in NUMBERS:
        return int(str(given or 0), 0)
    return {"string": given or "", "uuid": NO_ID, "bytes": b"", "records": b""}.get(kind, [])


class Message:
    """One version of a request or a response. Fields that this version lacks are left out."""

    def __init__(self, name: str, version: int) -> None:
        self._description, self._version = _description(name), version
        self.is_flexible = self._is_in(self._description["flexibleVersions"])

    def _is_in(self, versions: str) -> bool:
        if versions == "none":
            return False
        first, _, last = versions.replace("+", "-32767").partition("-")
        return int(first) <= self._version <= int(last or first)

    def _fields(self, parent: Fields) -> list[Fields]:
        return [field for field in parent["fields"] if self._is_in(field["versions"]) and "tag" not in field]

    def encode(self, values: Fields) -> bytes:
        return self._put_struct(self._description, values)

    def _put_struct(self, parent: Fields, values: Fields) -> bytes:
        parts = [self._put(f, f["type"], values.get(f["name"], _default(f))) for f in self._fields(parent)]
        return b"".join(parts) + (b"\0" if self.is_flexible else b"")

    def _put_length(self, kind: str, length: int) -> bytes:
        return varint(length + 1) if self.is_flexible else struct.pack(">h" if kind == "string" else ">i", length)

    def _put(self, field: Fields, kind: str, value: Any) -> bytes:
        if kind in NUMBERS:
            return struct.pack(">" + NUMBERS[kind], value)
        if kind == "uuid":
            return bytes(value)
        if value is None:
            return self._put_length(kind, -1)
        if kind.startswith("[]"):
            return self._put_length(kind, len(value)) + b"".join(self._put(field, kind[2:], v) for v in value)
        if "fields" in field:
            return self._put_struct(field, value)
        data = value.encode() if kind == "string" else bytes(value)
        return self._put_length(kind, len(data)) + data

    def decode(self, source: io.BytesIO) -> Fields:
        values = self._take_struct(self._description, source)
        if rest := source.read():
            raise ValueError(f"{len(rest)} bytes follow the message")
        return values

    def _take_struct(self, parent: Fields, source: io.BytesIO) -> Fields:
        values = {field["name"]: self._take(field, field["type"], source) for field in self._fields(parent)}
        tagged = {int(field["tag"]): field for field in parent["fields"] if "tag" in field}
        for _ in range(take_varint(source) if self.is_flexible else 0):
            field = tagged[take_varint(source)]
            data = io.BytesIO(take(source, take_varint(source)))
            values[field["name"]] = self._take(field, field["type"], data)
        return values

    def _take(self, field: Fields, kind: str, source: io.BytesIO) -> Any:
        if kind in NUMBERS:
            layout = struct.Struct(">" + NUMBERS[kind])
            return layout.unpack(take(source, layout.size))[0]
        if kind == "uuid":
            return take(source, 16)
        if "fields" in field and not kind.startswith("[]"):
            return self._take_struct(field, source)
        if self.is_flexible:
            length = take_varint(source) - 1
        else:
            length = self._take(field, "int16" if kind == "string" else "int32", source)
        if length < 0:
            if not self._is_in(field.get("nullableVersions", "none")):
                raise ValueError(f"{field['name']} must not be null")
            return None
        if kind.startswith("[]"):
            return [self._take(field, kind[2:], source) for _ in range(length)]
        return take(source, length).decode() if kind == "string" else take(source, length)

"""Produce to and consume from Tailcast streams.

The classes here block, and release the GIL while they wait. `tailcast.asyncio` has the same for an event loop.

    client = tailcast.Client("127.0.0.1:7400")
    with client.producer("orders") as producer:
        producer.send(b"hello")
    with client.consumer("orders", follow=False) as consumer:
        for record in consumer:
            print(record.sequence, record.value)
"""

import os as _os

from . import _native
from ._blocking import Client, Consumer, GroupConsumer, Producer, Table
from ._errors import (
    AfterForkError,
    ClosedError,
    DamagedError,
    DeniedError,
    Error,
    ForkedError,
    GapError,
    InvalidInputError,
    RefusedError,
    TimedOutError,
    UnavailableError,
    UnknownStreamError,
)
from ._native import MAX_KEY_BYTES, MAX_RECORD_BYTES, Checkpoint, Receipt, Record
from ._values import Ack, ConsumerOptions, LostRecords, Position, Start, StreamInfo, StreamSettings

__version__ = _native.VERSION

__all__ = [
    "MAX_KEY_BYTES",
    "MAX_RECORD_BYTES",
    "Ack",
    "AfterForkError",
    "Checkpoint",
    "Client",
    "ClosedError",
    "Consumer",
    "ConsumerOptions",
    "DamagedError",
    "DeniedError",
    "Error",
    "ForkedError",
    "GapError",
    "GroupConsumer",
    "InvalidInputError",
    "LostRecords",
    "Position",
    "Producer",
    "Receipt",
    "Record",
    "RefusedError",
    "Start",
    "StreamInfo",
    "StreamSettings",
    "Table",
    "TimedOutError",
    "UnavailableError",
    "UnknownStreamError",
]

_os.register_at_fork(after_in_child=_native.note_fork)

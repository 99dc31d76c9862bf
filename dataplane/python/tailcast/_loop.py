"""Drives native calls from an asyncio event loop, with one socket for each loop and no thread."""

from __future__ import annotations

import asyncio
import itertools
import math
from typing import TypeVar
from weakref import WeakKeyDictionary

from ._native import Call, Wakeups

T = TypeVar("T")


class _Dispatcher:
    """Wakes the tasks of one loop whose calls can go on."""

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self._wakeups = Wakeups()
        self._tokens = itertools.count()
        self._waiting: dict[int, asyncio.Future[None]] = {}
        loop.add_reader(self._wakeups.fileno(), self._wake_all)

    def _wake(self, token: int) -> None:
        waiting = self._waiting.get(token)
        if waiting is not None and not waiting.done():
            waiting.set_result(None)

    def _wake_all(self) -> None:
        for token in self._wakeups.take():
            self._wake(token)

    async def finish(self, loop: asyncio.AbstractEventLoop, call: Call[T], timeout: float) -> T:
        token = next(self._tokens)
        deadline = loop.time() + timeout
        while (result := call.poll(self._wakeups, token)) is None:
            if not loop.time() < deadline:
                raise Call.timed_out(timeout)
            timer = loop.call_at(deadline, self._wake, token) if deadline < math.inf else None
            self._waiting[token] = loop.create_future()
            try:
                await self._waiting[token]
            finally:
                del self._waiting[token]
                if timer is not None:
                    timer.cancel()
        return result[0]


_dispatchers: WeakKeyDictionary[asyncio.AbstractEventLoop, _Dispatcher] = WeakKeyDictionary()


async def finish(call: Call[T], timeout: float | None = None) -> T:
    """The call's result. The call is cancelled with its task, or after `timeout` seconds."""
    loop = asyncio.get_running_loop()
    if loop not in _dispatchers:
        _dispatchers[loop] = _Dispatcher(loop)
    try:
        return await _dispatchers[loop].finish(loop, call, math.inf if timeout is None else timeout)
    finally:
        call.cancel()

"""What the members of a group have in common, whichever client they use."""

import subprocess
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Protocol

from .records import Record
from .waiting import PATIENCE, until


class Reader(Protocol):
    def records(self) -> list[Record]:
        """All that it has been given so far."""

    def close(self) -> None:
        """Commits, and leaves the group unless it is a static member."""


class Member(Reader, Protocol):
    """It commits after every poll that brought records, and starts at the oldest record."""

    def shards(self) -> set[int]: ...

    def revoked(self) -> list[int]:
        """Every shard that has been taken from it, in order."""


def await_shares(members: Sequence[Member], shards: int) -> None:
    """Until every shard has one member, and the shares are as even as they can be."""

    def is_settled() -> bool:
        shares = [member.shards() for member in members]
        sizes = [len(share) for share in shares]
        is_whole = sorted(shard for share in shares for shard in share) == list(range(shards))
        return is_whole and max(sizes) - min(sizes) <= 1

    until(f"{len(members)} members share {shards} shards", is_settled)


def await_values(readers: Sequence[Reader], records: Sequence[Record]) -> list[Record]:
    """Until they have read those records between them. Returns all that they have read."""
    wanted = {record.value for record in records}

    def seen() -> list[Record]:
        return [record for reader in readers for record in reader.records()]

    until(f"the group has read {len(wanted)} records", lambda: wanted <= {r.value for r in seen()})
    return seen()


class PollingMember(ABC):
    """A member whose client is a library, which a thread polls until it is closed."""

    def __init__(self) -> None:
        self._records: list[Record] = []
        self._shards: set[int] = set()
        self._revoked: list[int] = []
        self._failure: Exception | None = None
        self._is_closing = False
        self._thread = threading.Thread(target=self._run, daemon=True)

    @abstractmethod
    def _poll(self) -> None: ...

    @abstractmethod
    def _leave(self) -> None: ...

    def _run(self) -> None:
        try:
            while not self._is_closing:
                self._poll()
        except Exception as error:
            self._failure = error
        finally:
            self._leave()

    def _check(self) -> None:
        if self._failure:
            raise self._failure

    def records(self) -> list[Record]:
        self._check()
        return list(self._records)

    def shards(self) -> set[int]:
        self._check()
        return self._shards

    def revoked(self) -> list[int]:
        return list(self._revoked)

    def close(self) -> None:
        self._is_closing = True
        self._thread.join(PATIENCE)
        self._check()


class PrintingReader:
    """A member that is a command, and prints a line for each record."""

    def __init__(self, command: list[str], parse: Callable[[bytes], Record]) -> None:
        self._process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE)
        self._records: list[Record] = []
        self._thread = threading.Thread(target=self._collect, args=(parse,), daemon=True)
        self._thread.start()

    def _collect(self, parse: Callable[[bytes], Record]) -> None:
        assert self._process.stdout
        with self._process.stdout as lines:
            for line in lines:
                self._records.append(parse(line))

    def records(self) -> list[Record]:
        return list(self._records)

    def kill(self) -> None:
        self._process.kill()
        self.close()

    def close(self) -> None:
        self._process.terminate()
        try:
            self._process.wait(PATIENCE)
        finally:
            self._process.kill()
        self._thread.join()

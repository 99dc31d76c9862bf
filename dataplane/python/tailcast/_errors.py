"""An exception for each kind of error."""

from ._values import LostRecords


class Error(Exception):
    """Any failure of Tailcast. Its text names the cause and the remedy."""

    lost: LostRecords | None = None
    """The records that a consumer's GapError or ForkedError is about."""


class InvalidInputError(Error, ValueError):
    """A name, address, shard or record cannot be accepted."""


class ClosedError(InvalidInputError):
    """The producer, consumer or table has been closed."""


class UnknownStreamError(Error, LookupError):
    """The cluster does not hold the stream, or no longer does."""


class UnavailableError(Error, ConnectionError):
    """No node could be reached for as long as the client retries."""


class RefusedError(Error):
    """The node declined, for instance because its disk is full."""


class GapError(Error):
    """Records that were asked for are no longer kept."""


class DamagedError(Error):
    """Stored bytes fail their checksum."""


class DeniedError(Error, PermissionError):
    """The credential is missing, is not trusted, or lacks the right."""


class ForkedError(Error):
    """Records that had been read are no longer part of the stream, after a forced promotion or a restored backup."""


class TimedOutError(Error, TimeoutError):
    """A call has waited for as long as its timeout. Nothing is lost."""


class AfterForkError(Error, RuntimeError):
    """This process was forked from one that had used Tailcast."""

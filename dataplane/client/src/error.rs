//! The one error type.

use tailcast_api::group::{GroupError, GroupErrorKind};
use tailcast_proto::{Mark, Offset, message::Declined};

/// What kind of thing went wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A name, address, shard or record that cannot be accepted.
    InvalidInput,
    /// The cluster does not hold the stream, or no longer does.
    UnknownStream,
    /// The node could not be reached for as long as the client was set to retry.
    Unavailable,
    /// The node declined, for instance because its disk is full.
    Refused,
    /// Records that were asked for are no longer kept.
    Gap,
    /// Stored bytes fail their checksum.
    Damaged,
    /// The credential is missing, is not trusted, or lacks the right.
    Denied,
    /// Records that had been read are no longer part of the stream, after a forced promotion or a restored backup.
    /// Other records take their sequences.
    Forked,
}

/// A failure. Its text names the cause and the remedy.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{text}")]
pub struct Error {
    kind: ErrorKind,
    text: String,
    pub(crate) cause: Cause,
}

/// The failures that the client itself acts on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cause {
    /// The node is overloaded, and asks us to come back.
    Busy,
    /// The shard now begins here, after the bytes that were asked for.
    Trimmed(Mark),
    /// The node cannot read its file from here on.
    Unreadable(Offset),
    /// The shard lacks records that this producer sent before the ones that it refuses.
    OutOfOrder,
    /// The shard has not stored a Kafka producer's append, and takes its later ones.
    Declined(Declined),
    /// The group has gone on without this member's assignment.
    Reassigned,
    Other,
}

impl Error {
    pub(crate) fn new(kind: ErrorKind, text: impl ToString) -> Self {
        Self { kind, text: text.to_string(), cause: Cause::Other }
    }

    pub(crate) fn unavailable(text: impl ToString) -> Self {
        Self::new(ErrorKind::Unavailable, text)
    }

    pub(crate) fn busy(text: String) -> Self {
        Self { cause: Cause::Busy, ..Self::unavailable(text) }
    }

    pub(crate) fn declined(why: Declined, text: &str) -> Self {
        Self { cause: Cause::Declined(why), ..Self::new(ErrorKind::Refused, text) }
    }

    pub(crate) fn from_group(error: GroupError) -> Self {
        use GroupErrorKind as Kind;
        match error.kind {
            Kind::Unavailable | Kind::StillWaiting => Self::unavailable(error),
            Kind::Denied => Self::new(ErrorKind::Denied, error),
            Kind::InvalidName | Kind::InvalidTimeout => Self::new(ErrorKind::InvalidInput, error),
            Kind::UnknownStream => Self::new(ErrorKind::UnknownStream, error),
            Kind::UnknownMember | Kind::StaleRound | Kind::Rebalancing => {
                Self { cause: Cause::Reassigned, ..Self::new(ErrorKind::Refused, error) }
            }
            _ => Self::new(ErrorKind::Refused, error),
        }
    }

    pub(crate) fn gone(oldest: Mark) -> Self {
        Self {
            cause: Cause::Trimmed(oldest),
            ..Self::new(
                ErrorKind::Gap,
                format!("the records before {} are no longer kept", oldest.sequence.0),
            )
        }
    }

    pub(crate) fn from_api(error: tailcast_api::Error) -> Self {
        let kind = match error {
            tailcast_api::Error::Unavailable(_) => ErrorKind::Unavailable,
            tailcast_api::Error::Unknown(_) | tailcast_api::Error::Gone(_) => ErrorKind::UnknownStream,
            tailcast_api::Error::Refused(_) => ErrorKind::Refused,
            tailcast_api::Error::Denied(_) => ErrorKind::Denied,
        };
        Self::new(kind, error)
    }

    /// Gives a node's refusal a cause, if its text has these words. No release sends another sign of some causes.
    pub(crate) fn caused_by(self, words: &str, cause: Cause) -> Self {
        if self.text.contains(words) { Self { cause, ..self } } else { self }
    }

    pub(crate) fn is_busy(&self) -> bool {
        self.cause == Cause::Busy
    }

    /// What kind of thing went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }
}

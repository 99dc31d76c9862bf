//! The one error type.

use tailcast_proto::Mark;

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
}

/// A failure. Its text names the cause and the remedy.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{text}")]
pub struct Error {
    kind: ErrorKind,
    text: String,
    /// The node is overloaded, and asks us to come back.
    pub(crate) is_busy: bool,
    /// For a gap: where the shard begins now.
    pub(crate) oldest: Option<Mark>,
}

impl Error {
    pub(crate) fn new(kind: ErrorKind, text: impl ToString) -> Self {
        Self { kind, text: text.to_string(), is_busy: false, oldest: None }
    }

    pub(crate) fn unavailable(text: impl ToString) -> Self {
        Self::new(ErrorKind::Unavailable, text)
    }

    pub(crate) fn busy(text: String) -> Self {
        Self { is_busy: true, ..Self::unavailable(text) }
    }

    pub(crate) fn gone(oldest: Mark) -> Self {
        Self {
            oldest: Some(oldest),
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

    /// What kind of thing went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }
}

//! The one error type.

use crate::remedy;
use std::{fmt, io, ops::Range, sync::Arc};
use tailcast_api::group::{GroupError, GroupErrorKind};
use tailcast_proto::{Mark, Offset, message::Declined};

/// What kind of thing went wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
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
    /// A call that was given a timeout has waited that long. Nothing is lost, and the call can be made again.
    TimedOut,
}

/// The records that a consumer cannot have, or must take back.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct LostRecords {
    /// The name of their stream.
    pub stream: String,
    /// Their shard.
    pub shard: u32,
    /// Their sequences.
    pub sequences: Range<u64>,
    /// The sequence from which the shard can be read: the end of a gap, or the start of a fork.
    pub resume_at: u64,
}

/// A failure. Its text names the cause and the remedy.
#[derive(Clone, Debug)]
pub struct Error {
    kind: ErrorKind,
    text: String,
    pub(crate) cause: Cause,
    lost: Option<Box<LostRecords>>,
    source: Option<Arc<dyn std::error::Error + Send + Sync>>,
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        // The text is whole by itself. The command prints every source after it, and would say the cause twice.
        self.source.as_deref().filter(|_| !remedy::is_command()).map(|source| source as _)
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        let kind = match error.kind {
            ErrorKind::InvalidInput => io::ErrorKind::InvalidInput,
            ErrorKind::UnknownStream => io::ErrorKind::NotFound,
            ErrorKind::Damaged => io::ErrorKind::InvalidData,
            ErrorKind::Denied => io::ErrorKind::PermissionDenied,
            ErrorKind::TimedOut => io::ErrorKind::TimedOut,
            _ => io::ErrorKind::Other,
        };
        Self::new(kind, error)
    }
}

// A source is only ever read, so a panic cannot leave it half changed.
impl std::panic::UnwindSafe for Error {}
impl std::panic::RefUnwindSafe for Error {}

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
        Self { kind, text: text.to_string(), cause: Cause::Other, lost: None, source: None }
    }

    /// For a text that was worded elsewhere, as by a node.
    pub(crate) fn quoting(kind: ErrorKind, text: impl ToString) -> Self {
        Self::new(kind, remedy::for_this_process(&text.to_string()))
    }

    pub(crate) fn with_source(self, source: impl std::error::Error + Send + Sync + 'static) -> Self {
        Self { source: Some(Arc::new(source)), ..self }
    }

    pub(crate) fn with_lost(self, lost: Option<LostRecords>) -> Self {
        Self { lost: lost.map(Box::new), ..self }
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
            Kind::Denied => Self::quoting(ErrorKind::Denied, error),
            Kind::InvalidName | Kind::InvalidTimeout => Self::new(ErrorKind::InvalidInput, error),
            Kind::UnknownStream => Self::quoting(ErrorKind::UnknownStream, error),
            Kind::UnknownMember | Kind::StaleRound | Kind::Rebalancing => {
                Self { cause: Cause::Reassigned, ..Self::new(ErrorKind::Refused, error) }
            }
            _ => Self::quoting(ErrorKind::Refused, error),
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
        let quoted = Self::quoting(kind, &error);
        // A source that had to be reworded would bring its flags back.
        if quoted.text == error.to_string() { quoted.with_source(error) } else { quoted }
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

    /// The records that a consumer's error of the kind [`Gap`](ErrorKind::Gap) or [`Forked`](ErrorKind::Forked) is
    /// about.
    ///
    /// ```no_run
    /// # use tailcast_client::{Consumer, Error, Start};
    /// # async fn run(consumer: &mut Consumer, error: Error) -> Result<(), Error> {
    /// if let Some(lost) = error.lost() {
    ///     consumer.seek_shard(&lost.stream, lost.shard, Start::Sequence(lost.resume_at)).await?;
    /// }
    /// # Ok(())
    /// # }
    /// ```
    pub fn lost(&self) -> Option<&LostRecords> {
        self.lost.as_deref()
    }
}

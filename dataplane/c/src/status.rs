//! How a call ends: its status, and the thread's last failure.

use crate::fork;
use std::{
    cell::RefCell,
    ffi::{CString, c_char},
    panic::{AssertUnwindSafe, catch_unwind},
    ptr,
};
use tailcast_client::{Error, ErrorKind};

/// How a call has ended. A later release may add statuses, and each of those is a failure.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub enum Status {
    /// It has succeeded.
    Ok = 0,
    /// A consumer that does not follow has reached its heads.
    End = 1,
    /// The timeout has passed. Nothing is lost, and the call can be made again.
    TimedOut = 2,
    /// The table has no such key.
    NotFound = 3,
    /// The buffer is too small for the value.
    TooSmall = 4,
    /// An argument is null, freed, of another type, or cannot be accepted.
    InvalidInput = 5,
    /// The cluster does not hold the stream.
    UnknownStream = 6,
    /// No node could be reached for as long as the client retries.
    Unavailable = 7,
    /// The node declined, for instance because its disk is full.
    Refused = 8,
    /// Records that were asked for are no longer kept. See tailcast_error_lost.
    Gap = 9,
    /// Stored bytes fail their checksum.
    Damaged = 10,
    /// The credential is missing, is not trusted, or lacks the right.
    Denied = 11,
    /// Records that had been read are no longer part of the stream. See tailcast_error_lost.
    Forked = 12,
    /// The process is a fork of one that had made a client.
    AfterFork = 13,
    /// The library has met a bug of its own. Free the handles that the call was given.
    Internal = 14,
}

/// The records that a consumer cannot have, or must take back.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Lost {
    /// The name of their stream.
    stream: *const c_char,
    /// The sequence of the first.
    first: u64,
    /// The sequence after the last.
    end: u64,
    /// The sequence from which the shard can be read: the end of a gap, or the start of a fork.
    resume_at: u64,
    /// Their shard.
    shard: u32,
}

pub(crate) struct Failure {
    status: Status,
    text: CString,
    /// With the name that it points to.
    lost: Option<(Lost, CString)>,
}

pub(crate) fn c_string(text: &str) -> CString {
    CString::new(text.replace('\0', "\\0")).unwrap_or_default()
}

impl Failure {
    pub(crate) fn new(status: Status, text: &str) -> Self {
        Self { status, text: c_string(text), lost: None }
    }

    pub(crate) fn invalid(text: impl AsRef<str>) -> Self {
        Self::new(Status::InvalidInput, text.as_ref())
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let status = match error.kind() {
            ErrorKind::InvalidInput => Status::InvalidInput,
            ErrorKind::UnknownStream => Status::UnknownStream,
            ErrorKind::Unavailable => Status::Unavailable,
            ErrorKind::Gap => Status::Gap,
            ErrorKind::Damaged => Status::Damaged,
            ErrorKind::Denied => Status::Denied,
            ErrorKind::Forked => Status::Forked,
            ErrorKind::TimedOut => Status::TimedOut,
            _ => Status::Refused,
        };
        let lost = error.lost().map(|lost| {
            let name = c_string(&lost.stream);
            let records = Lost {
                stream: name.as_ptr(),
                first: lost.sequences.start,
                end: lost.sequences.end,
                resume_at: lost.resume_at,
                shard: lost.shard,
            };
            (records, name)
        });
        Self { lost, ..Self::new(status, &error.to_string()) }
    }
}

thread_local! {
    static LAST: RefCell<Option<Failure>> = const { RefCell::new(None) };
}

/// Runs the body of an exported function. Nothing unwinds out of it.
pub(crate) fn call(body: impl FnOnce() -> Result<(), Failure>) -> Status {
    let failure = if fork::is_child() {
        let text = "this process was forked from one that uses Tailcast; fork before the first client is made, or exec";
        Failure::new(Status::AfterFork, text)
    } else {
        match catch_unwind(AssertUnwindSafe(body)) {
            Ok(Ok(())) => return Status::Ok,
            Ok(Err(failure)) => failure,
            Err(panic) => {
                let cause = panic.downcast_ref::<String>().map(String::as_str);
                let cause = cause.or(panic.downcast_ref::<&str>().copied()).unwrap_or("no cause is known");
                Failure::new(Status::Internal, &format!("the library has a bug ({cause}); please report it"))
            }
        }
    };
    let status = failure.status;
    let _ = LAST.try_with(|last| last.replace(Some(failure)));
    status
}

fn with_last<T>(read: impl FnOnce(&Failure) -> Option<T>) -> Option<T> {
    LAST.try_with(|last| last.borrow().as_ref().and_then(read)).ok().flatten()
}

/// The cause and the remedy of this thread's last status other than TAILCAST_OK. It is never null, and lasts until the
/// thread's next such status.
#[unsafe(no_mangle)]
pub extern "C" fn tailcast_error_message() -> *const c_char {
    with_last(|failure| Some(failure.text.as_ptr())).unwrap_or(c"".as_ptr())
}

/// The records that this thread's last TAILCAST_GAP or TAILCAST_FORKED is about, or null if its last failure names
/// none. They last as long as the message.
#[unsafe(no_mangle)]
pub extern "C" fn tailcast_error_lost() -> *const Lost {
    with_last(|failure| failure.lost.as_ref().map(|(lost, _)| ptr::from_ref(lost))).unwrap_or(ptr::null())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_panic_becomes_a_status_and_a_message() {
        assert_eq!(call(|| panic!("record {} is lost", 7)), Status::Internal);
        let message = with_last(|failure| failure.text.clone().into_string().ok());
        assert!(message.unwrap().contains("record 7 is lost"));
    }
}

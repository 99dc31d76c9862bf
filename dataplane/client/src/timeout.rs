//! A limit on how long a call waits.

use crate::{Error, ErrorKind};
use std::{future::poll_fn, pin::Pin, task::Poll, time::Duration};

/// `late` says what has not happened. Work that is ready reads no clock, and a limit of zero sets no timer.
pub(crate) async fn within<T>(
    limit: Duration,
    late: &str,
    mut work: Pin<&mut impl Future<Output = Result<T, Error>>>,
) -> Result<T, Error> {
    if let Poll::Ready(result) = poll_fn(|context| Poll::Ready(work.as_mut().poll(context))).await {
        return result;
    }
    if !limit.is_zero()
        && let Ok(result) = tokio::time::timeout(limit, work).await
    {
        return result;
    }
    Err(Error::new(ErrorKind::TimedOut, format!("{late} within {limit:?}; ask again to go on waiting")))
}

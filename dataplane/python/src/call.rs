//! Work that may have to wait. A Python thread polls it, and waits without the GIL.

use crate::{
    errors::{self, convert},
    runtime::{ParentOnly, runtime},
    wakeups::Wakeups,
    warnings,
};
use pyo3::{IntoPyObjectExt, prelude::*, sync::MutexExt};
use std::{
    pin::Pin,
    sync::{Arc, Mutex, PoisonError},
    task::{Context, Poll, Wake, Waker},
    thread::{self, Thread},
    time::{Duration, Instant},
};
use tailcast_client::Error;
use tokio::task::JoinSet;

/// Python only notes a signal, so a waiting thread looks this often.
const SIGNAL_POLL: Duration = Duration::from_millis(50);

pub type Outcome = PyResult<Py<PyAny>>;
type Work = Pin<Box<dyn Future<Output = Outcome> + Send>>;

struct Unparker(Thread);

impl Wake for Unparker {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

/// Runs one poll within the runtime. Logging comes first, so that no exception can follow the poll and lose its result.
#[inline]
pub fn poll_with<T>(py: Python<'_>, waker: &Waker, poll: impl FnOnce(&mut Context<'_>) -> T) -> PyResult<T> {
    let runtime = runtime()?;
    warnings::log(py)?;
    let _entered = runtime.enter();
    Ok(poll(&mut Context::from_waker(waker)))
}

/// Hands work to the runtime, and cancels it when dropped. It is for work that shares look-ups or locks with others,
/// who would be held up whenever Python did not poll.
pub async fn spawned<T: Send + 'static>(
    work: impl Future<Output = Result<T, Error>> + Send + 'static,
) -> PyResult<T> {
    let mut task = JoinSet::from_iter([work]);
    match task.join_next().await.expect("it has one task") {
        Ok(result) => result.map_err(convert),
        Err(error) => {
            Err(errors::raise("Error", format!("the library has a bug ({error}); please report it")))
        }
    }
}

#[pyclass(frozen, generic, module = "tailcast._native")]
pub struct Call(ParentOnly<Mutex<Option<Work>>>);

impl Call {
    pub fn new<T: for<'py> IntoPyObject<'py>>(
        work: impl Future<Output = PyResult<T>> + Send + 'static,
    ) -> Self {
        let work = async {
            let result = work.await?;
            Python::attach(|py| result.into_py_any(py))
        };
        Self(ParentOnly::new(Mutex::new(Some(Box::pin(work)))))
    }

    /// For work that has no result.
    pub fn of_effect(work: impl Future<Output = PyResult<()>> + Send + 'static) -> Self {
        Self::new(async { work.await.map(|()| None::<bool>) })
    }

    fn poll_once(&self, py: Python<'_>, waker: &Waker) -> PyResult<Poll<Py<PyAny>>> {
        poll_with(py, waker, |context| {
            let mut slot = self.0.lock_py_attached(py).unwrap_or_else(PoisonError::into_inner);
            let mut work = slot.take().ok_or_else(|| errors::closed("call"))?;
            let polled = work.as_mut().poll(context)?;
            *slot = polled.is_pending().then_some(work);
            Ok(polled)
        })?
    }

    fn block(&self, py: Python<'_>, limit: Option<f64>) -> Outcome {
        let deadline = limit.map(timeout).transpose()?.and_then(|limit| Instant::now().checked_add(limit));
        let waker = Arc::new(Unparker(thread::current())).into();
        loop {
            py.check_signals()?;
            if let Poll::Ready(result) = self.poll_once(py, &waker)? {
                return Ok(result);
            }
            let left =
                deadline.map_or(SIGNAL_POLL, |deadline| deadline.saturating_duration_since(Instant::now()));
            if left.is_zero() {
                return Err(Self::timed_out(limit.unwrap_or_default()));
            }
            py.detach(|| thread::park_timeout(left.min(SIGNAL_POLL)));
        }
    }
}

pub fn timeout(seconds: f64) -> PyResult<Duration> {
    if seconds >= 0.0 {
        return Ok(Duration::try_from_secs_f64(seconds).unwrap_or(Duration::MAX));
    }
    Err(errors::invalid(format!("{seconds} is no length of time; give 0 or more seconds")))
}

#[pymethods]
impl Call {
    /// Blocks for the result. The work is cancelled if that times out or is interrupted.
    #[pyo3(signature = (timeout = None))]
    pub fn wait(&self, py: Python<'_>, timeout: Option<f64>) -> Outcome {
        let outcome = self.block(py, timeout);
        self.cancel(py);
        outcome
    }

    /// The result in a tuple, or `None` and a later wake-up of `token`.
    fn poll(&self, py: Python<'_>, wakeups: &Wakeups, token: u64) -> PyResult<Option<(Py<PyAny>,)>> {
        Ok(match self.poll_once(py, &wakeups.waker(token))? {
            Poll::Ready(result) => Some((result,)),
            Poll::Pending => None,
        })
    }

    fn cancel(&self, py: Python<'_>) {
        if runtime().is_ok() {
            self.0.lock_py_attached(py).unwrap_or_else(PoisonError::into_inner).take();
        }
    }

    /// The exception for a wait of so many seconds, or for a number that is no timeout.
    #[staticmethod]
    fn timed_out(seconds: f64) -> PyErr {
        let late = || {
            errors::raise(
                "TimedOutError",
                format!("nothing has come within {seconds} s; ask again to go on waiting"),
            )
        };
        timeout(seconds).err().unwrap_or_else(late)
    }
}

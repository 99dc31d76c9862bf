//! A consumer, which reads alone or as a member of a group.
//!
//! A record is taken from the Rust consumer only by the poll that returns it to Python. So no timeout, cancellation or
//! interrupt loses one, and a checkpoint or a commit covers exactly what Python has had. The consumer is locked only
//! during a poll, so it can be asked or closed while a read waits.

use crate::{
    call::{Call, Outcome, poll_with, spawned},
    checkpoint::Checkpoint,
    errors::{closed, convert, invalid},
    options::{number, start},
    record::Copier,
    runtime::{ParentOnly, runtime},
};
use pyo3::{IntoPyObjectExt, prelude::*, sync::MutexExt, types::PyList};
use std::{
    future::poll_fn,
    pin::pin,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    task::{Context, Poll, Waker, ready},
    time::Duration,
};
use tailcast_client::{
    self as rust,
    internal::{self, Seek},
};
use tokio::sync::Notify;

/// A poll that has ended leaves no wake-up for a member's commits and rebalances.
const MEMBER_POLL: Duration = Duration::from_millis(50);
/// A call with a timeout leaves its step running, and so may be polled once and dropped.
const ENDLESS: Duration = Duration::MAX;

pub enum Reader {
    Alone(rust::Consumer),
    Member(rust::GroupConsumer),
}

struct State {
    /// `None` once it is closed.
    reader: Option<Reader>,
    copier: Copier,
}

struct Shared {
    state: ParentOnly<Mutex<State>>,
    /// The reader that a waiting call has polled may no longer wake it.
    changed: Notify,
    is_member: bool,
}

/// A reader keeps one waker. So when a read stops waiting, any others poll again.
struct Waiter(Arc<Shared>);

impl Drop for Waiter {
    fn drop(&mut self) {
        self.0.changed.notify_waiters();
    }
}

impl Shared {
    fn lock(&self, py: Python<'_>) -> PyResult<MutexGuard<'_, State>> {
        runtime()?;
        Ok(self.state.lock_py_attached(py).unwrap_or_else(PoisonError::into_inner))
    }

    /// A record, or with `most` a list of them. `None` at the end.
    #[inline]
    fn poll_read(&self, py: Python<'_>, context: &mut Context<'_>, most: Option<usize>) -> Poll<Outcome> {
        let State { reader, copier } = &mut *self.lock(py)?;
        let reader = reader.as_mut().ok_or_else(|| closed("consumer"))?;
        let Some(most) = most else {
            let record = ready!(match reader {
                Reader::Alone(consumer) => pin!(consumer.next_timeout(ENDLESS)).poll(context),
                Reader::Member(member) => pin!(member.next()).poll(context),
            });
            let record = record.map_err(convert)?.map(|record| copier.copy(py, record)).transpose()?;
            return Poll::Ready(record.into_py_any(py));
        };
        let batch = ready!(match reader {
            Reader::Alone(consumer) => pin!(consumer.next_batch_timeout(most, ENDLESS)).poll(context),
            Reader::Member(member) => pin!(member.next_batch(most)).poll(context),
        });
        let Some(batch) = batch.map_err(convert)? else { return Poll::Ready(Ok(py.None())) };
        let list = PyList::empty(py);
        for record in batch {
            list.append(copier.copy(py, record)?)?;
        }
        Poll::Ready(Ok(list.into_any().unbind()))
    }
}

#[pyclass(frozen, module = "tailcast._native")]
pub struct Consumer(Arc<Shared>);

impl Consumer {
    pub fn new(reader: Reader) -> Self {
        let is_member = matches!(reader, Reader::Member(_));
        let state = ParentOnly::new(Mutex::new(State { reader: Some(reader), copier: Copier::default() }));
        Self(Arc::new(Shared { state, changed: Notify::new(), is_member }))
    }

    #[inline]
    fn read_now(&self, py: Python<'_>, most: Option<usize>) -> PyResult<Poll<Py<PyAny>>> {
        // A loop in C, as in `list(consumer)`, would never look.
        py.check_signals()?;
        Ok(poll_with(py, Waker::noop(), |context| self.0.poll_read(py, context, most))??)
    }

    fn read_later(&self, most: Option<usize>) -> Call {
        let waiter = Waiter(self.0.clone());
        Call::new(async move {
            let shared = &waiter.0;
            loop {
                tokio::select! {
                    biased;
                    () = shared.changed.notified() => {}
                    read = poll_fn(|context| Python::attach(|py| shared.poll_read(py, context, most))) => return read,
                    () = tokio::time::sleep(MEMBER_POLL), if shared.is_member => {}
                }
            }
        })
    }

    fn with_alone<T>(&self, py: Python<'_>, ask: impl FnOnce(&rust::Consumer) -> T) -> PyResult<T> {
        match &self.0.lock(py)?.reader {
            Some(Reader::Alone(consumer)) => Ok(ask(consumer)),
            Some(Reader::Member(_)) => {
                Err(invalid("a member of a group cannot do that; open a consumer of its own"))
            }
            None => Err(closed("consumer")),
        }
    }

    fn with_member<T>(&self, py: Python<'_>, ask: impl FnOnce(&rust::GroupConsumer) -> T) -> PyResult<T> {
        match &self.0.lock(py)?.reader {
            Some(Reader::Member(member)) => Ok(ask(member)),
            Some(Reader::Alone(_)) => {
                Err(invalid("the consumer is in no group; store its checkpoint instead"))
            }
            None => Err(closed("consumer")),
        }
    }

    fn go(&self, py: Python<'_>, seek: Seek) -> PyResult<Call> {
        let opening = self.with_alone(py, |consumer| internal::after_seek(consumer, seek))?;
        let waiter = Waiter(self.0.clone());
        Ok(Call::of_effect(async move {
            let consumer = spawned(opening).await?;
            Python::attach(|py| {
                *waiter.0.lock(py)?.reader.as_mut().ok_or_else(|| closed("consumer"))? =
                    Reader::Alone(consumer);
                Ok(())
            })
        }))
    }
}

#[pymethods]
impl Consumer {
    fn __iter__(this: Bound<'_, Self>) -> Bound<'_, Self> {
        this
    }

    fn __next__(&self, py: Python<'_>) -> PyResult<Option<Py<PyAny>>> {
        let record = match self.read_now(py, None)? {
            Poll::Ready(record) => record,
            Poll::Pending => self.read_later(None).wait(py, None)?,
        };
        Ok(Some(record).filter(|record| !record.is_none(py)))
    }

    /// The next record, `None` at the end, or a call that gives one of those.
    fn next(&self, py: Python<'_>) -> Outcome {
        match self.read_now(py, None)? {
            Poll::Ready(record) => Ok(record),
            Poll::Pending => self.read_later(None).into_py_any(py),
        }
    }

    fn next_batch(&self, most: &Bound<'_, PyAny>) -> PyResult<Call> {
        match number(most, "max_records")? {
            0 => Err(invalid("a batch of no records was asked for; ask for 1 or more")),
            most => Ok(self.read_later(Some(most))),
        }
    }

    fn seek(&self, py: Python<'_>, to: &Bound<'_, PyAny>) -> PyResult<Call> {
        match to.cast::<Checkpoint>() {
            Ok(checkpoint) => self.go(py, Seek::Checkpoint(checkpoint.get().0.clone())),
            Err(_) => self.go(py, Seek::All(start(to)?)),
        }
    }

    fn seek_shard(&self, stream: String, shard: &Bound<'_, PyAny>, to: &Bound<'_, PyAny>) -> PyResult<Call> {
        self.go(to.py(), Seek::Shard { stream, shard: number(shard, "shard")?, start: start(to)? })
    }

    fn checkpoint(&self, py: Python<'_>) -> PyResult<Checkpoint> {
        self.with_alone(py, |consumer| Checkpoint(consumer.checkpoint()))
    }

    fn via(&self, py: Python<'_>) -> PyResult<String> {
        self.with_alone(py, |consumer| consumer.via().to_string())
    }

    fn cluster(&self, py: Python<'_>) -> PyResult<String> {
        self.with_alone(py, |consumer| consumer.cluster().into())
    }

    fn shards(&self, py: Python<'_>) -> PyResult<Vec<(String, u32)>> {
        self.with_member(py, |member| {
            member.shards().into_iter().map(|(name, shard)| (name.into(), shard)).collect()
        })
    }

    fn commit(&self, py: Python<'_>) -> PyResult<Call> {
        Ok(Call::of_effect(spawned(self.with_member(py, internal::commit)?)))
    }

    fn close(&self, py: Python<'_>, commits: bool) -> PyResult<Call> {
        let reader = self.0.lock(py)?.reader.take();
        self.0.changed.notify_waiters();
        let Some(Reader::Member(member)) = reader else { return Ok(Call::of_effect(async { Ok(()) })) };
        Ok(Call::of_effect(spawned(async move {
            if commits {
                return member.close().await;
            }
            member.leave().await;
            Ok(())
        })))
    }
}

//! Tells an event loop which of its calls can go on, through a socket that the loop watches.

use pyo3::prelude::*;
use std::{
    io::{Read, Write},
    os::{
        fd::{AsRawFd, RawFd},
        unix::net::UnixStream,
    },
    sync::{Arc, Mutex, PoisonError},
    task::{Wake, Waker},
};

struct Queue {
    reader: UnixStream,
    writer: UnixStream,
    tokens: Mutex<Vec<u64>>,
}

struct Token {
    queue: Arc<Queue>,
    token: u64,
}

impl Wake for Token {
    fn wake(self: Arc<Self>) {
        let mut tokens = self.queue.tokens.lock().unwrap_or_else(PoisonError::into_inner);
        // The socket holds one byte while there are tokens, so it is never full.
        if tokens.is_empty() {
            let _ = (&self.queue.writer).write(&[0]);
        }
        tokens.push(self.token);
    }
}

#[pyclass(frozen, module = "tailcast._native")]
pub struct Wakeups(Arc<Queue>);

impl Wakeups {
    pub fn waker(&self, token: u64) -> Waker {
        Arc::new(Token { queue: self.0.clone(), token }).into()
    }
}

#[pymethods]
impl Wakeups {
    #[new]
    fn new() -> PyResult<Self> {
        let (reader, writer) = UnixStream::pair()?;
        reader.set_nonblocking(true)?;
        Ok(Self(Arc::new(Queue { reader, writer, tokens: Mutex::default() })))
    }

    fn fileno(&self) -> RawFd {
        self.0.reader.as_raw_fd()
    }

    /// The tokens that have been woken since the last time.
    fn take(&self) -> Vec<u64> {
        let mut tokens = self.0.tokens.lock().unwrap_or_else(PoisonError::into_inner);
        let _ = (&self.0.reader).read(&mut [0]);
        std::mem::take(&mut tokens)
    }
}

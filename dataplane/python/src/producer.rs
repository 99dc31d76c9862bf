//! A producer and its receipts.

use crate::{
    bytes,
    call::{Call, Outcome, poll_with},
    errors::{closed, convert, value},
    options::number,
    runtime::{ParentOnly, runtime},
};
use pyo3::{IntoPyObjectExt, exceptions::PyTypeError, prelude::*, pybacked::PyBackedBytes, types::PyMapping};
use std::{
    pin::pin,
    sync::{Mutex, PoisonError},
    task::{Poll, Waker},
    time::{Duration, UNIX_EPOCH},
};
use tailcast_client::{self as rust, NewRecord};

type Header = (String, Option<PyBackedBytes>);

/// The arguments of `send`, which stay as they are while it waits.
struct Outgoing {
    value: Option<PyBackedBytes>,
    key: Option<PyBackedBytes>,
    shard: Option<u32>,
    timestamp_ns: Option<u64>,
    headers: Vec<Header>,
}

impl Outgoing {
    #[inline]
    fn record(&self) -> NewRecord<'_> {
        let mut record = self.value.as_deref().map_or_else(NewRecord::without_value, NewRecord::new);
        if let Some(key) = &self.key {
            record = record.key(key);
        }
        if let Some(shard) = self.shard {
            record = record.shard(shard);
        }
        if let Some(nanoseconds) = self.timestamp_ns {
            record = record.timestamp(UNIX_EPOCH + Duration::from_nanos(nanoseconds));
        }
        self.headers.iter().fold(record, |record, (name, value)| match value {
            Some(value) => record.header(name, value),
            None => record.null_header(name),
        })
    }
}

fn read_headers(given: &Bound<'_, PyAny>) -> PyResult<Vec<Header>> {
    let pairs = match given.cast::<PyMapping>() {
        Ok(mapping) => mapping.items()?.try_iter()?,
        Err(_) => given.try_iter()?,
    };
    let read = |pair: PyResult<Bound<'_, PyAny>>| {
        let (name, value): (String, Option<Bound<'_, PyAny>>) = pair?
            .extract()
            .map_err(|_| PyTypeError::new_err("a header must be a tuple of a str and its bytes or None"))?;
        Ok((name, bytes::optional(value.as_ref(), "header's value")?))
    };
    pairs.map(read).collect()
}

#[pyclass(frozen, module = "tailcast._native")]
pub struct Producer {
    /// `None` once it is closed. No Python code runs while it is locked.
    open: ParentOnly<Mutex<Option<rust::Producer>>>,
    #[pyo3(get)]
    shards: u32,
}

impl Producer {
    pub fn new(producer: rust::Producer) -> Self {
        Self { shards: producer.shards(), open: ParentOnly::new(Mutex::new(Some(producer))) }
    }

    fn with_slot<T>(&self, work: impl FnOnce(&mut Option<rust::Producer>) -> T) -> PyResult<T> {
        runtime()?;
        Ok(work(&mut self.open.lock().unwrap_or_else(PoisonError::into_inner)))
    }

    fn shared(&self) -> PyResult<rust::Producer> {
        self.with_slot(|slot| slot.clone())?.ok_or_else(|| closed("producer"))
    }
}

#[pymethods]
impl Producer {
    /// The receipt, or a call that gives it if the record must wait.
    #[pyo3(signature = (value, key, headers, timestamp_ns, shard, /))]
    fn send(
        &self,
        py: Python<'_>,
        value: Option<&Bound<'_, PyAny>>,
        key: Option<&Bound<'_, PyAny>>,
        headers: Option<&Bound<'_, PyAny>>,
        timestamp_ns: Option<&Bound<'_, PyAny>>,
        shard: Option<&Bound<'_, PyAny>>,
    ) -> Outcome {
        let outgoing = Outgoing {
            value: bytes::optional(value, "value")?,
            key: bytes::optional(key, "key")?,
            shard: shard.map(|shard| number(shard, "shard")).transpose()?,
            timestamp_ns: timestamp_ns.map(|time| number(time, "timestamp_ns")).transpose()?,
            headers: headers.map(read_headers).transpose()?.unwrap_or_default(),
        };
        let sent = poll_with(py, Waker::noop(), |context| {
            self.with_slot(|slot| Some(pin!(slot.as_ref()?.send_record(&outgoing.record())).poll(context)))
        })??;
        if let Some(Poll::Ready(receipt)) = sent {
            return Receipt(receipt.map_err(convert)?).into_py_any(py);
        }
        let producer = self.shared()?;
        let sending =
            async move { producer.send_record(&outgoing.record()).await.map(Receipt).map_err(convert) };
        Call::new(sending).into_py_any(py)
    }

    fn flush(&self) -> PyResult<Call> {
        let producer = self.shared()?;
        Ok(Call::of_effect(async move { producer.flush().await.map_err(convert) }))
    }

    /// If the call is dropped, the records stay on their way.
    fn close(&self) -> PyResult<Call> {
        let producer = self.with_slot(Option::take)?;
        Ok(Call::of_effect(async move {
            let Some(producer) = producer else { return Ok(()) };
            producer.close().await.map_err(convert)
        }))
    }
}

/// A record on its way. `wait` for it, or `await` it.
#[pyclass(frozen, module = "tailcast")]
pub struct Receipt(rust::Receipt);

impl Receipt {
    fn durable(&self) -> Call {
        let receipt = self.0.clone();
        Call::new(async move {
            let ack = receipt.durable().await.map_err(convert)?;
            Python::attach(|py| value(py, "Ack", (ack.shard, ack.sequence)).map(Bound::unbind))
        })
    }
}

#[pymethods]
impl Receipt {
    #[pyo3(signature = (timeout = None))]
    fn wait(&self, py: Python<'_>, timeout: Option<f64>) -> Outcome {
        self.durable().wait(py, timeout)
    }

    fn done(&self) -> PyResult<bool> {
        runtime().map(|_| self.0.is_settled())
    }

    fn __await__<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        py.import("tailcast._loop")?.call_method1("finish", (self.durable(),))?.call_method0("__await__")
    }
}

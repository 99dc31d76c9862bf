//! A record that owns its bytes.

use pyo3::{
    prelude::*,
    types::{PyBytes, PyString, PyTuple},
};
use std::time::{SystemTime, UNIX_EPOCH};
use tailcast_client as rust;

/// A record. It owns its bytes, so it can be kept for as long as you like.
#[pyclass(frozen, module = "tailcast")]
pub struct Record {
    #[pyo3(get)]
    stream: Py<PyString>,
    #[pyo3(get)]
    shard: u32,
    #[pyo3(get)]
    sequence: u64,
    #[pyo3(get)]
    key: Option<Py<PyBytes>>,
    #[pyo3(get)]
    value: Py<PyBytes>,
    #[pyo3(get)]
    has_value: bool,
    #[pyo3(get)]
    is_deletion: bool,
    time: SystemTime,
    timestamp: Option<SystemTime>,
    /// `None` if there are none.
    headers: Option<Py<PyTuple>>,
}

/// Makes records, which share the string of their stream's name.
#[derive(Default)]
pub struct Copier {
    stream: Option<(String, Py<PyString>)>,
}

impl Copier {
    #[inline]
    pub fn copy(&mut self, py: Python<'_>, record: rust::Record<'_>) -> PyResult<Record> {
        self.stream.take_if(|(name, _)| name != record.stream);
        let (_, stream) = self
            .stream
            .get_or_insert_with(|| (record.stream.into(), PyString::new(py, record.stream).unbind()));
        let headers = record.headers().next().map(|_| PyTuple::new(py, Vec::from_iter(record.headers())));
        Ok(Record {
            stream: stream.clone_ref(py),
            shard: record.shard,
            sequence: record.sequence,
            key: record.key.map(|key| PyBytes::new(py, key).unbind()),
            value: PyBytes::new(py, record.value).unbind(),
            has_value: record.has_value(),
            is_deletion: record.is_deletion,
            time: record.time,
            timestamp: record.timestamp(),
            headers: headers.transpose()?.map(Bound::unbind),
        })
    }
}

fn nanoseconds(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_nanos() as u64)
}

#[pymethods]
impl Record {
    #[getter]
    fn time_ns(&self) -> u64 {
        nanoseconds(self.time)
    }

    #[getter]
    fn timestamp_ns(&self) -> Option<u64> {
        self.timestamp.map(nanoseconds)
    }

    #[getter]
    fn headers<'py>(&self, py: Python<'py>) -> Bound<'py, PyTuple> {
        self.headers.as_ref().map_or_else(|| PyTuple::empty(py), |headers| headers.bind(py).clone())
    }

    fn __repr__(&self, py: Python<'_>) -> String {
        let Self { stream, shard, sequence, value, .. } = self;
        format!(
            "<tailcast.Record {sequence} of shard {shard} of {stream}, {} bytes>",
            value.as_bytes(py).len()
        )
    }
}

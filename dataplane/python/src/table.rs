//! A table, whose keys and values Python gets as copies.

use crate::{
    bytes,
    call::Call,
    errors::{closed, convert},
    options::number,
    runtime::{ParentOnly, runtime},
};
use pyo3::{
    prelude::*,
    types::{PyBytes, PyDict, PyList},
};
use std::{
    collections::BTreeMap,
    sync::{Mutex, PoisonError},
};
use tailcast_client as rust;

/// It holds `None` once it is closed. No Python code runs while it is locked.
#[pyclass(frozen, module = "tailcast._native")]
pub struct Table(ParentOnly<Mutex<Option<rust::Table>>>);

impl Table {
    pub fn new(table: rust::Table) -> Self {
        Self(ParentOnly::new(Mutex::new(Some(table))))
    }

    fn with<T>(&self, ask: impl FnOnce(&rust::Table) -> T) -> PyResult<T> {
        runtime()?;
        let answer = self.0.lock().unwrap_or_else(PoisonError::into_inner).as_ref().map(ask);
        answer.ok_or_else(|| closed("table"))
    }
}

#[pymethods]
impl Table {
    fn get<'py>(&self, key: &Bound<'py, PyAny>) -> PyResult<Option<Bound<'py, PyBytes>>> {
        let wanted = bytes::of(key, "key")?;
        Ok(self.with(|table| table.get(&wanted))?.map(|value| PyBytes::new(key.py(), &value)))
    }

    fn __len__(&self) -> PyResult<usize> {
        self.with(rust::Table::len)
    }

    fn keys<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyList>> {
        PyList::new(py, self.with(rust::Table::entries)?.iter().map(|(key, _)| PyBytes::new(py, key)))
    }

    fn copy<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyDict>> {
        let copy = PyDict::new(py);
        self.with(rust::Table::entries)?
            .iter()
            .try_for_each(|(key, value)| copy.set_item(&**key, &**value))?;
        Ok(copy)
    }

    fn positions(&self) -> PyResult<BTreeMap<u32, u64>> {
        self.with(|table| table.positions().into_iter().collect())
    }

    fn check(&self) -> PyResult<()> {
        self.with(rust::Table::check)?.map_err(convert)
    }

    fn reach(&self, shard: &Bound<'_, PyAny>, sequence: &Bound<'_, PyAny>) -> PyResult<Call> {
        let shard = number(shard, "shard")?;
        let sequence = number(sequence, "sequence")?;
        let table = self.with(rust::Table::clone)?;
        Ok(Call::of_effect(async move { table.reach(shard, sequence).await.map_err(convert) }))
    }

    fn close(&self) -> PyResult<()> {
        runtime()?;
        self.0.lock().unwrap_or_else(PoisonError::into_inner).take();
        Ok(())
    }
}

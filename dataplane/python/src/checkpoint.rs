//! A consumer's place, as text and as positions.

use crate::errors::{convert, value};
use pyo3::{prelude::*, types::PyType};
use std::path::PathBuf;
use tailcast_client as rust;

/// Where a consumer has got to. `str` gives its text, and `Checkpoint(text)` reads that.
#[pyclass(frozen, eq, module = "tailcast")]
#[derive(PartialEq)]
pub struct Checkpoint(pub rust::Checkpoint);

#[pymethods]
impl Checkpoint {
    #[new]
    fn new(text: &str) -> PyResult<Self> {
        text.parse().map(Self).map_err(convert)
    }

    #[staticmethod]
    fn load(py: Python<'_>, path: PathBuf) -> PyResult<Option<Self>> {
        Ok(py.detach(|| rust::Checkpoint::load(&path)).map_err(convert)?.map(Self))
    }

    fn save(&self, py: Python<'_>, path: PathBuf) -> PyResult<()> {
        py.detach(|| self.0.save(&path)).map_err(convert)
    }

    #[getter]
    fn positions<'py>(&self, py: Python<'py>) -> PyResult<Vec<Bound<'py, PyAny>>> {
        self.0.positions().map(|it| value(py, "Position", (it.stream, it.shard, it.sequence))).collect()
    }

    fn __str__(&self) -> String {
        self.0.to_string()
    }

    fn __repr__(&self) -> String {
        format!("<tailcast.Checkpoint of {} shards>", self.0.positions().count())
    }

    fn __reduce__<'py>(&self, py: Python<'py>) -> (Bound<'py, PyType>, (String,)) {
        (py.get_type::<Self>(), (self.0.to_string(),))
    }
}

//! The exceptions and the plain values, whose classes the package defines in Python.

use pyo3::{call::PyCallArgs, prelude::*, types::PyRange};
use tailcast_client::{Error, ErrorKind};

/// An instance of a class of `tailcast._values`.
pub fn value<'py>(py: Python<'py>, class: &str, fields: impl PyCallArgs<'py>) -> PyResult<Bound<'py, PyAny>> {
    py.import("tailcast._values")?.call_method1(class, fields)
}

pub fn range(py: Python<'_>, sequences: std::ops::Range<u64>) -> PyResult<Bound<'_, PyAny>> {
    py.get_type::<PyRange>().call1((sequences.start, sequences.end))
}

/// An exception of a class of `tailcast._errors`.
pub fn raise(class: &str, text: impl AsRef<str>) -> PyErr {
    Python::attach(|py| {
        let exception =
            py.import("tailcast._errors").and_then(|errors| errors.call_method1(class, (text.as_ref(),)));
        exception.map_or_else(|error| error, PyErr::from_value)
    })
}

pub fn invalid(text: impl AsRef<str>) -> PyErr {
    raise("InvalidInputError", text)
}

pub fn closed(what: &str) -> PyErr {
    raise("ClosedError", format!("the {what} is closed; open another"))
}

pub fn convert(error: Error) -> PyErr {
    let class = match error.kind() {
        ErrorKind::InvalidInput => "InvalidInputError",
        ErrorKind::UnknownStream => "UnknownStreamError",
        ErrorKind::Unavailable => "UnavailableError",
        ErrorKind::Refused => "RefusedError",
        ErrorKind::Gap => "GapError",
        ErrorKind::Damaged => "DamagedError",
        ErrorKind::Denied => "DeniedError",
        ErrorKind::Forked => "ForkedError",
        ErrorKind::TimedOut => "TimedOutError",
        _ => "Error",
    };
    let exception = raise(class, error.to_string());
    let Some(lost) = error.lost() else { return exception };
    let described = Python::attach(|py| {
        let fields = (&lost.stream, lost.shard, range(py, lost.sequences.clone())?, lost.resume_at);
        exception.value(py).setattr("lost", value(py, "LostRecords", fields)?)
    });
    described.err().unwrap_or(exception)
}

//! The bytes of a key, a value or a header that Python gives.

use pyo3::{
    exceptions::PyTypeError,
    prelude::*,
    pybacked::PyBackedBytes,
    types::{PyBytes, PyMemoryView},
};

/// `bytes` are used in place. Any other buffer may change, so it is copied.
#[inline]
pub fn of(object: &Bound<'_, PyAny>, name: &str) -> PyResult<PyBackedBytes> {
    if let Ok(bytes) = object.cast::<PyBytes>() {
        return Ok(bytes.clone().into());
    }
    let Ok(view) = PyMemoryView::from(object) else {
        let given = object.get_type().name()?;
        return Err(PyTypeError::new_err(format!(
            "the {name} must be bytes or a buffer, not {given}; encode it"
        )));
    };
    Ok(view.call_method0("tobytes")?.cast_into::<PyBytes>()?.into())
}

#[inline]
pub fn optional(object: Option<&Bound<'_, PyAny>>, name: &str) -> PyResult<Option<PyBackedBytes>> {
    object.map(|object| of(object, name)).transpose()
}

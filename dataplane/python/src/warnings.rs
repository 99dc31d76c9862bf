//! Holds the library's warnings until a Python thread passes them to `logging`.

use pyo3::prelude::*;
use std::sync::{
    Mutex, PoisonError,
    atomic::{AtomicBool, Ordering::Relaxed},
};

/// Further ones are dropped until the program next calls the package.
const MAX_WAITING: usize = 1000;

static WAITING: Mutex<Vec<String>> = Mutex::new(Vec::new());
static HAS_ANY: AtomicBool = AtomicBool::new(false);

pub fn keep(text: String) {
    let mut waiting = WAITING.lock().unwrap_or_else(PoisonError::into_inner);
    if waiting.len() < MAX_WAITING {
        waiting.push(text);
    }
    HAS_ANY.store(true, Relaxed);
}

#[inline]
pub fn log(py: Python<'_>) -> PyResult<()> {
    if HAS_ANY.load(Relaxed) { log_all(py) } else { Ok(()) }
}

#[cold]
fn log_all(py: Python<'_>) -> PyResult<()> {
    HAS_ANY.store(false, Relaxed);
    let texts = std::mem::take(&mut *WAITING.lock().unwrap_or_else(PoisonError::into_inner));
    let logger = py.import("logging")?.call_method1("getLogger", ("tailcast",))?;
    texts.into_iter().try_for_each(|text| logger.call_method1("warning", ("%s", text)).map(drop))
}

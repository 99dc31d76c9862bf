//! The module `tailcast._native`, on which the Python package's blocking and asyncio classes are built.
//!
//! This crate owns the runtime, and the conversion of records, options and errors. It knows nothing of protocols. A
//! method that may wait returns a `Call`, which the package either blocks on or drives from an event loop. Only Python's
//! own threads touch Python objects, and every byte that Python gets is a copy.

mod bytes;
mod call;
mod checkpoint;
mod client;
mod consumer;
mod errors;
mod options;
mod producer;
mod record;
mod runtime;
mod table;
mod wakeups;
mod warnings;

use pyo3::prelude::*;

#[pymodule]
#[pyo3(name = "_native")]
fn native(module: &Bound<'_, PyModule>) -> PyResult<()> {
    tailcast_client::internal::forward_warnings(warnings::keep);
    module.add("VERSION", env!("CARGO_PKG_VERSION"))?;
    module.add("MAX_RECORD_BYTES", tailcast_client::MAX_RECORD_BYTES)?;
    module.add("MAX_KEY_BYTES", tailcast_client::MAX_KEY_BYTES)?;
    module.add_function(wrap_pyfunction!(runtime::note_fork, module)?)?;
    module.add_class::<call::Call>()?;
    module.add_class::<checkpoint::Checkpoint>()?;
    module.add_class::<client::Client>()?;
    module.add_class::<consumer::Consumer>()?;
    module.add_class::<options::ConsumerOptions>()?;
    module.add_class::<options::StreamSettings>()?;
    module.add_class::<producer::Producer>()?;
    module.add_class::<producer::Receipt>()?;
    module.add_class::<record::Record>()?;
    module.add_class::<table::Table>()?;
    module.add_class::<wakeups::Wakeups>()
}

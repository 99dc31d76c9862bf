//! The definition of every stream that this cluster has heard of.

mod compactor;
mod definitions;
mod entry;
mod limits;
mod listing;
mod log;
mod refused;
mod rewrite;

pub use compactor::Compactor;
pub use definitions::{Catalog, UnknownStream};
pub use limits::{check, check_servable};
pub use log::{append, check_catalog, read_new};
pub use rewrite::rewrite_if_gone;

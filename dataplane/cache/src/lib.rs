//! A stream's cache: its heads, and its chunks in as many segments of shared memory as its traffic calls for.
//!
//! A stream's shards are dealt over *lanes*, each with a table of heads, some segments and a single writing loop; any
//! thread or process reads them without locks. This crate knows nothing of records, files or the network, and takes
//! the time as an argument.

mod chunker;
mod index;
mod layout;
mod lender;
mod lookup;
mod reader;
mod recency;
mod run;
mod segment;
mod segment_writer;
mod store;
mod table;
#[cfg(test)]
mod tests;
mod writer;

pub mod grant;
pub mod lending;

pub use chunker::Chunker;
pub use layout::Layout;
pub use lender::{Export, Lender};
pub use lookup::{Lookup, Outcome};
pub use reader::{CacheReader, Futex};
pub use run::Run;
pub use segment::Segment;
pub use store::Usage;
pub use writer::{LaneWriter, Shape};

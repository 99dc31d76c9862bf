//! A stream's cache: its chunks and its heads, in one region of shared memory.
//!
//! One table design serves both. A stream's shards are dealt over *lanes*, each with its own pair of tables and a
//! single writing loop; any thread or process reads them without locks. This crate knows nothing of records,
//! files or the network, and takes the time as an argument.

mod index;
mod layout;
mod lookup;
mod reader;
mod recency;
mod shadow;
mod table;
mod writer;

pub mod grant;

pub use layout::Layout;
pub use lookup::{Lookup, Outcome};
pub use reader::{Bell, CacheReader, Run};
pub use shadow::Shadow;
pub use writer::{LaneWriter, Usage};

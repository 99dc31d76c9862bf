//! Records as the command line reads them from files and writes them to standard output.
//!
//! It must not know of commands or nodes. Every record of `produce` and `consume` passes through it, so it is
//! optimized for speed, where the rest of the command line is optimized for size.

mod format;
mod input;
mod output;
pub mod stdout;

pub use format::Format;
pub use input::{
    CsvLayout, Encoding, Header, Incoming, Input, Layout, NotARecord, Separator, parse_encoding,
};
pub use output::{Outgoing, Output};

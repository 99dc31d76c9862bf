//! What a node, an agent and the commands share as Linux processes: ports, memory, signals, systemd, small files and
//! the format of metrics.
//!
//! It must not know of streams, of other nodes or of the command line.

pub mod exposition;
pub mod json_file;
pub mod keys;
pub mod memory;
pub mod ports;
pub mod process;
pub mod systemd;

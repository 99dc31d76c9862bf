//! Where a node keeps its identity, and where its cluster keeps the catalog and the streams.

mod calls;
mod data_dir;
mod own_files;
mod reserve;
mod root;

pub use calls::{Calls, MAX_WAIT, Purpose};
pub use data_dir::{DataDir, check_data, check_writable, make_directory};
pub use reserve::Urgency;
pub use root::{COMPANION, Storage, check_storage};

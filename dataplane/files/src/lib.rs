//! Plain files over a stream: a [`Shipper`] tail-copies a directory that another program writes, and a [`Mirror`]
//! makes it again in any cluster. Both block, and use only the client library, so they know nothing of nodes or of how
//! a stream is copied.
//!
//! A shipper keeps nothing on its host. The stream says how far each file has come, and a file is known by its
//! content, so a reused inode or a truncation never makes it go on at a wrong offset.

mod content;
mod departed;
mod generation;
mod last_copies;
mod listing;
mod log;
mod mirror;
mod mirror_files;
mod recovery;
mod scan;
mod scanner;
mod shipper;
mod successor;
#[cfg(test)]
mod tests;

pub use listing::log_of;
pub use mirror::Mirror;
pub use mirror_files::Removals;
pub use recovery::recover;
pub use shipper::Shipper;

/// A mirror's own directory, which is never shipped. As the origin of bytes, it says that they are for mirrors alone.
const PRIVATE: &str = ".tailcast";

//! Plain files over a stream: a [`Shipper`] tail-copies a directory that another program writes, and a [`Mirror`]
//! makes it again in any cluster. Both block, and use only the client library.
//!
//! A shipper keeps nothing on its host. The stream says how far each file has come, and a file is known by its
//! content, so a reused inode or a truncation never makes it go on at a wrong offset.

mod content;
mod life;
mod listing;
mod log;
mod mirror;
mod recall;
mod shipper;

pub use mirror::Mirror;
pub use recall::recall;
pub use shipper::Shipper;

/// A mirror's own directory, which is never shipped.
const PRIVATE: &str = ".tailcast";

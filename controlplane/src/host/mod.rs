//! The machine under a node: what a config needs of it, what it has, and changing it to fit.

mod needs;
mod pci;
pub mod prepare;
mod system;

pub use needs::{Needs, PagePool};
pub use pci::{Nic, VFIO};
pub use system::{System, user_id};

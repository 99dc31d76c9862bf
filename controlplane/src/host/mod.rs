//! The machine under a node: what a config needs of it, what it has, and changing it to fit.

mod capabilities;
mod models;
mod needs;
mod page_pool;
mod pci;
pub mod prepare;
mod system;

pub use capabilities::Capability;
pub use models::check_model;
pub use needs::Needs;
pub use page_pool::PagePool;
pub use pci::{NO_IOMMU_RISK, Nic, VFIO, check_no_iommu_mode};
pub use system::{System, user_id};

//! Safe wrappers for one DPDK Ethernet device and its queue pairs.
//!
//! This crate owns DPDK's start-up, its packet buffers and what differs between its drivers. It moves whole frames,
//! and knows of protocols only what a device must be told. The device and its pool live as long as the process, and
//! leave no file behind.

mod af_packet;
mod arguments;
mod control;
mod device;
mod dma;
mod driver;
mod eal;
mod error;
mod loans;
mod memif;
mod pause;
mod queue;
mod setup;
mod steering;

pub use control::{Control, Counters};
pub use device::{Device, DeviceConfig, Probed};
pub use error::Error;
pub use queue::{Arrival, Queue};
pub use steering::{Destination, Steering};

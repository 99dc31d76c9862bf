//! Safe wrappers for one DPDK Ethernet device and its queue pairs.
//!
//! This crate owns DPDK's start-up and its packet buffers. It moves whole frames and knows no protocol.
//! The device and its pool live as long as the process, and leave no file behind.

mod af_packet;
mod arguments;
mod device;
mod dma;
mod eal;
mod loans;
mod memif;
mod queue;

pub use device::{Device, DeviceConfig};
pub use queue::Queue;

/// Why a device could not be started.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

//! One-sided reads over RoCE and InfiniBand.
//!
//! libibverbs is loaded when first needed, so a program builds without it and runs where it is absent. The two ends
//! of a queue pair swap [`Endpoint`]s by any means that they have. This crate knows nothing of streams or chunks.

mod abi;
#[forbid(unsafe_code)]
mod choice;
mod device;
mod exposed;
mod library;
mod queue_pair;
mod requester;

pub use choice::{Choice, Class};
pub use device::Device;
pub use exposed::{Exposed, Extension, Responder};
pub use queue_pair::{Endpoint, try_connection};
pub use requester::{Requester, Transfer, Verb};

//! What the node says about itself, its streams and its consumers. It changes nothing in the other components.

mod consumers;
mod counters;
mod groups;
mod history;
mod metrics;
mod nic;
mod problems;
mod status;
mod streams;

pub use consumers::Consumers;
pub use groups::GroupMonitor;
pub use history::History;
pub use metrics::{Metrics, Readers};
pub use problems::Problems;
pub use status::{StatusInputs, StatusMonitor};
pub use streams::StreamMonitor;

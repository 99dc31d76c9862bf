//! How the control plane and a loop talk: commands go in on a bounded ring, and reports come back.

mod command;
mod report;
mod ring;

pub use command::{Command, Rates};
pub(crate) use report::BusyTime;
pub use report::Report;
pub(crate) use ring::CommandRing;
pub use ring::Handle;

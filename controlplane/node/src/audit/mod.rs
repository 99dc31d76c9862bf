//! The audit log: who has changed what, and who has been refused what.

mod log;
mod rotating_file;

pub use log::Audit;

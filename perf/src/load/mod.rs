//! The load that every contender gets: records that can be checked, an open-loop schedule, and delays.

pub mod live;
mod pace;
mod record;
mod timeline;

pub use pace::{Pace, now, sleep_until};
pub use record::{RECORD_BYTES, check, check_sized, gbps, noise, put, put_sized};
pub use timeline::{Timeline, p99_ms};

//! The rules by which a stream outlives its source: whose definition counts, what a new or restored source takes from
//! the other clusters, and what a copy gives up.
//!
//! Each rule takes a cluster's definition of a stream and returns the next one, which the caller puts in the catalog.

mod definitions;
mod gather;
mod histories;
mod reopen;
#[cfg(test)]
mod tests;

pub use definitions::{PromotionKind, adopt, feed_version, promote};
pub use gather::{Standing, compare, donor_feeds, gather};
pub use histories::{merge_histories, own_history};
pub use reopen::{after_troubles, drop_cache, rebuild, recover};

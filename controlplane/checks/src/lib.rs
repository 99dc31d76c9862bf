//! Checks of the guarantees that are too fine or too rare for tests over real processes. docs/checks.md has their use.

pub mod model;
mod shard_files;
pub mod sim;

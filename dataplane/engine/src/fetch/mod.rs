//! Carries a shard's bytes out over channels: to a child cluster, or to a consumer that missed the cache.

mod admission;
mod blocks;
mod children;
mod fetcher;
mod schedule;
#[cfg(test)]
mod tests;

pub(crate) use blocks::BlockKey;
pub(crate) use fetcher::Fetcher;

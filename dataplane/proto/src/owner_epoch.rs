//! The span of time for which one loop owns one shard.

use std::sync::{Arc, Weak};

/// Begins when a loop is given a shard, and ends when the loop drops this value. The same loop may own the shard
/// again later, under a new epoch.
#[derive(Debug)]
pub struct OwnerEpoch(Arc<()>);

/// Refers to an [`OwnerEpoch`] without prolonging it. The default refers to one that has ended.
///
/// A disk job carries one, so that its result is not taken for a later owner's. The control plane keeps one, and
/// learns from it that the loop was fenced.
#[derive(Clone, Debug, Default)]
pub struct WeakOwnerEpoch(Weak<()>);

impl OwnerEpoch {
    pub fn begin() -> Self {
        Self(Arc::new(()))
    }

    pub fn downgrade(&self) -> WeakOwnerEpoch {
        WeakOwnerEpoch(Arc::downgrade(&self.0))
    }
}

impl WeakOwnerEpoch {
    pub fn is_current(&self) -> bool {
        self.0.strong_count() > 0
    }
}

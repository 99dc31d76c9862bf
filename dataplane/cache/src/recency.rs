//! The writer's private list of used slots, least recently modified first.

use std::time::Instant;

#[derive(Clone, Copy)]
struct Link {
    older: u32,
    newer: u32,
    modified: Instant,
}

/// A circular list through an array, with one extra link as its anchor.
pub(crate) struct Recency {
    links: Vec<Link>,
    anchor: u32,
}

impl Recency {
    pub fn new(slots: u32, now: Instant) -> Self {
        Self {
            links: (0..=slots).map(|slot| Link { older: slot, newer: slot, modified: now }).collect(),
            anchor: slots,
        }
    }

    fn link(&mut self, slot: u32) -> &mut Link {
        &mut self.links[slot as usize]
    }

    pub fn oldest(&self) -> Option<(u32, Instant)> {
        let slot = self.links[self.anchor as usize].newer;
        (slot != self.anchor).then(|| (slot, self.links[slot as usize].modified))
    }

    pub fn remove(&mut self, slot: u32) {
        let Link { older, newer, modified } = *self.link(slot);
        self.link(older).newer = newer;
        self.link(newer).older = older;
        *self.link(slot) = Link { older: slot, newer: slot, modified };
    }

    /// Makes `slot` the newest, whether or not it is in the list.
    pub fn touch(&mut self, slot: u32, now: Instant) {
        self.remove(slot);
        let anchor = self.anchor;
        let newest = std::mem::replace(&mut self.link(anchor).older, slot);
        self.link(newest).newer = slot;
        *self.link(slot) = Link { older: newest, newer: anchor, modified: now };
    }
}

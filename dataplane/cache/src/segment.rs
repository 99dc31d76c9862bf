//! A piece of a lane's memory, with a table of chunks of its own, as its readers see it.

use crate::table::Table;
use std::sync::Arc;
use tailcast_hugepages::{Region, View};

#[derive(Clone, Debug)]
pub struct Segment {
    id: u32,
    lane: u32,
    pub(crate) table: Table,
    pub(crate) view: View,
    /// Only its writer's process has it, and only if others can map the segment.
    pub(crate) region: Option<Arc<Region>>,
}

impl Segment {
    /// `None` if the memory is too small to be a segment.
    pub(crate) fn new(id: u32, lane: u32, view: View, region: Option<Arc<Region>>) -> Option<Self> {
        Some(Self { id, lane, table: Table::of_segment(view.bytes())?, view, region })
    }

    /// The chunks of a lane of the first release, which lie in the region of its heads.
    pub(crate) fn within(lane: u32, view: View, table: Table) -> Self {
        Self { id: 0, lane, table, view, region: None }
    }

    /// A later segment of the stream has a greater one.
    pub fn id(&self) -> u32 {
        self.id
    }

    pub fn lane(&self) -> u32 {
        self.lane
    }

    pub fn memory(&self) -> &View {
        &self.view
    }
}

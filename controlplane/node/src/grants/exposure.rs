//! One stream's cache as RDMA reads it. All connections to the stream share it, and it ends with the last.

use crate::lock::lock;
use std::{
    collections::BTreeMap,
    io,
    sync::{Arc, Mutex, Weak},
};
use tailcast_api::{RdmaSegment, RdmaSegments};
use tailcast_cache::{Export, Layout, Segment};
use tailcast_engine::SharedCache;
use tailcast_verbs::{Device, Exposed, Extension};

/// Keeps segments readable.
pub(super) type Registrations = Vec<Arc<Extension>>;

pub(super) struct Exposure {
    cache: Arc<SharedCache>,
    export: Arc<Export>,
    heads: Arc<Exposed>,
    /// By the segment's id.
    segments: Mutex<BTreeMap<u32, Weak<Extension>>>,
}

impl Exposure {
    /// It blocks, as does `segments`.
    pub fn new(device: &Arc<Device>, cache: Arc<SharedCache>, export: Arc<Export>) -> io::Result<Self> {
        let memory = export.region().memory();
        let heads = Exposed::new(device, memory.base(), memory.bytes())?;
        Ok(Self { cache, export, heads, segments: Mutex::default() })
    }

    pub fn cache(&self) -> &Arc<SharedCache> {
        &self.cache
    }

    pub fn heads(&self) -> &Arc<Exposed> {
        &self.heads
    }

    pub fn heads_bytes(&self) -> usize {
        self.export.region().memory().bytes()
    }

    /// The segments that there are now, less those that cannot be registered, and the last error among those.
    pub fn segments(&self) -> (RdmaSegments, Registrations, Option<io::Error>) {
        let version = self.export.region().memory().futex_value(Layout::SEGMENTS_VERSION);
        let mut listed = RdmaSegments { version, segments: Vec::new() };
        let mut registrations = Vec::new();
        let mut failure = None;
        for segment in self.cache.reader.segments() {
            match self.register(&segment) {
                Ok(extension) => {
                    let bytes = segment.memory().bytes();
                    listed.segments.push(RdmaSegment {
                        id: segment.id(),
                        lane: segment.lane(),
                        key: extension.key(),
                        bytes,
                    });
                    registrations.push(extension);
                }
                Err(error) => failure = Some(error),
            }
        }
        (listed, registrations, failure)
    }

    fn register(&self, segment: &Segment) -> io::Result<Arc<Extension>> {
        let mut known = lock(&self.segments);
        if let Some(extension) = known.get(&segment.id()).and_then(Weak::upgrade) {
            return Ok(extension);
        }
        let extension = Arc::new(self.heads.extend(segment.memory().base(), segment.memory().bytes())?);
        known.retain(|_, extension| extension.strong_count() > 0);
        known.insert(segment.id(), Arc::downgrade(&extension));
        Ok(extension)
    }
}

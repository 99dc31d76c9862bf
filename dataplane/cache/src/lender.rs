//! What a cache's writers share with those who let others read it: its segments, its readers' pins, and its export.

use crate::{CacheReader, Layout, Segment};
use std::{
    io,
    sync::{
        Arc, Mutex, MutexGuard, PoisonError, Weak,
        atomic::{AtomicU32, Ordering},
    },
};
use tailcast_hugepages::{
    Backing, PinPermit, Pins, Pool, Region, SMALL_PAGE_BYTES, Slab, SlotRun, View, Writable,
};
use tokio::sync::watch;

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A copy of the heads that other processes can map. It is kept only while one of them holds it, so a stream that
/// nobody reads takes no descriptor. Each lane fills it in [`LaneWriter::export`](crate::LaneWriter::export).
pub struct Export {
    region: Region,
    layout: Layout,
}

impl Export {
    pub fn region(&self) -> &Region {
        &self.region
    }

    pub(crate) fn layout(&self) -> &Layout {
        &self.layout
    }
}

struct PinPage {
    view: View,
    permit: Option<PinPermit>,
}

pub struct Lender {
    reader: CacheReader,
    pool: Arc<Pool>,
    last_segment_id: AtomicU32,
    segments_changed: watch::Sender<()>,
    pin_pages: Mutex<Vec<PinPage>>,
    export: Mutex<Weak<Export>>,
}

impl Lender {
    pub(crate) fn new(reader: CacheReader, pool: Arc<Pool>) -> Self {
        Self {
            reader,
            pool,
            last_segment_id: AtomicU32::new(0),
            segments_changed: watch::Sender::new(()),
            pin_pages: Mutex::default(),
            export: Mutex::default(),
        }
    }

    pub fn reader(&self) -> &CacheReader {
        &self.reader
    }

    pub(crate) fn pool(&self) -> &Arc<Pool> {
        &self.pool
    }

    pub(crate) fn next_segment_id(&self) -> u32 {
        self.last_segment_id.fetch_add(1, Ordering::Relaxed).wrapping_add(1)
    }

    pub(crate) fn set_segments(&self, lane: u32, segments: Vec<Segment>) {
        self.reader.set_segments(lane, segments);
    }

    /// Call it once the export's version has advanced.
    pub(crate) fn announce_segments(&self) {
        self.segments_changed.send_replace(());
    }

    /// It changes whenever a lane has gained or lost a segment.
    pub fn watch_segments(&self) -> watch::Receiver<()> {
        self.segments_changed.subscribe()
    }

    /// The one that is held already, or a new one.
    pub fn export(&self) -> io::Result<Arc<Export>> {
        let mut known = lock(&self.export);
        if let Some(export) = known.upgrade() {
            return Ok(export);
        }
        let layout = self.reader.layout().exported();
        let region = Region::create(Backing::Ordinary, layout.end() as u64)?;
        layout.write(region.memory());
        let export = Arc::new(Export { region, layout });
        *known = Arc::downgrade(&export);
        Ok(export)
    }

    /// Pins for a thread of this process. The writers heed them for as long as the cache lives.
    pub fn own_pins(&self) -> io::Result<Pins> {
        let page = Writable::private(SMALL_PAGE_BYTES as usize)?;
        lock(&self.pin_pages).push(PinPage { view: (*page).clone(), permit: None });
        Ok(Pins::new(page, ()))
    }

    /// A page of pins for another process, if there are not too many. The writers heed it until it is removed.
    pub(crate) fn add_pin_page(&self) -> Option<Region> {
        let permit = self.pool.pin_permit()?;
        let region = Region::for_pins().ok()?;
        lock(&self.pin_pages).push(PinPage { view: (**region.memory()).clone(), permit: Some(permit) });
        Some(region)
    }

    /// `base` is that of the page's memory.
    pub(crate) fn remove_pin_page(&self, base: usize) {
        lock(&self.pin_pages).retain(|page| page.view.base() != base);
    }

    /// Forgets the pins of other processes. Call it only when no segment that they have mapped is still written.
    pub fn remove_lent_pin_pages(&self) {
        lock(&self.pin_pages).retain(|page| page.permit.is_none());
    }

    /// See [`tailcast_hugepages::reclaim`]. A page that is added later finds the slots vacant.
    pub(crate) fn reclaim(&self, slab: (&Slab, &Writable), run: SlotRun, wanted: u64) -> u64 {
        tailcast_hugepages::reclaim(slab, run, wanted, lock(&self.pin_pages).iter().map(|page| &page.view))
    }
}

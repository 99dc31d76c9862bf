//! Keeps a mapping's segments current, as its stream's cache grows and shrinks.

use std::{
    os::fd::OwnedFd,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU32, Ordering},
    },
    time::Duration,
};
use tailcast_cache::{CacheReader, lending::Borrower};
use tailcast_hugepages::Pins;
use tokio::{sync::Notify, time::timeout};

/// A consumer that reads nothing still lets go of the segments that the node has dropped.
const LOOK_EVERY: Duration = Duration::from_secs(1);
/// If the node's control plane takes longer, the chunks of new segments are misses until it answers.
const ANSWER_WAIT: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Segments {
    /// The version that has been mapped, or given up on.
    version: AtomicU32,
    pins: OnceLock<Pins>,
    wanted: Notify,
    updated: Notify,
}

impl Segments {
    /// Also returns the work of keeping them current, which ends if the node hangs up.
    pub async fn open(
        socket: OwnedFd,
        cache: CacheReader,
    ) -> std::io::Result<(Arc<Self>, impl Future<Output = ()> + use<>)> {
        let segments = Arc::new(Self::default());
        let mut borrower = Borrower::new(socket, cache.clone())?;
        segments.update(&mut borrower).await?;
        let shared = segments.clone();
        let following = async move {
            let mut version = shared.version.load(Ordering::Acquire);
            loop {
                let _ = timeout(LOOK_EVERY, shared.wanted.notified()).await;
                if cache.segments_version() != version {
                    let Ok(mapped) = shared.update(&mut borrower).await else { return };
                    version = mapped;
                }
            }
        };
        Ok((segments, following))
    }

    async fn update(&self, borrower: &mut Borrower) -> std::io::Result<u32> {
        let version = borrower.update().await?;
        borrower.pins().into_iter().for_each(|pins| _ = self.pins.get_or_init(|| pins.clone()));
        self.version.store(version, Ordering::Release);
        self.updated.notify_waiters();
        Ok(version)
    }

    /// `None` while the node has given all its pages of pins to other processes.
    pub fn pins(&self) -> Option<&Pins> {
        self.pins.get()
    }

    #[inline]
    pub fn have_reached(&self, version: u32) -> bool {
        self.version.load(Ordering::Acquire).wrapping_sub(version) as i32 >= 0
    }

    pub async fn reach(&self, version: u32) {
        let waiting = async {
            while let updated = self.updated.notified()
                && !self.have_reached(version)
            {
                self.wanted.notify_one();
                updated.await;
            }
        };
        if timeout(ANSWER_WAIT, waiting).await.is_err() {
            self.version.store(version, Ordering::Release);
        }
    }
}

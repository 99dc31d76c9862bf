//! The RDMA path: a connection to one stream's cache on one node, made anew whenever it breaks.

mod device;
mod link;
mod queue;

pub(crate) use device::{RdmaDevice, unusable};
pub(super) use link::Link;

use crate::retry::Backoff;
use std::{io, sync::Arc, time::Duration};
use tailcast_api::{Access, AdminClient, Remainder};
use tailcast_proto::StreamId;
use tokio::{sync::watch, task::JoinSet};

const FIRST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);

pub(super) struct Rdma {
    /// The connection, or why there is none.
    state: watch::Receiver<Result<Arc<Link>, String>>,
    _keeper: JoinSet<()>,
}

impl Rdma {
    /// Returns after the first attempt, whatever came of it.
    pub async fn open(device: RdmaDevice, admin: AdminClient, access: Arc<Access>, alias: StreamId) -> Self {
        let first = Link::connect(&device, &admin, &access.stream, alias).await;
        let (sender, state) = watch::channel(state_of(&first));
        let mut keeper = JoinSet::new();
        keeper.spawn(async move {
            let mut attempt = first;
            let mut backoff = Backoff::new(FIRST_PAUSE, LONGEST_PAUSE);
            loop {
                if let Ok((link, remainder)) = attempt {
                    let why = link.until_broken(remainder).await;
                    tracing::debug!("an RDMA connection for stream {} broke: {why}", access.stream.name);
                    drop(sender.send_replace(Err(format!("the connection broke ({why})"))));
                    backoff = Backoff::new(FIRST_PAUSE, LONGEST_PAUSE);
                }
                tokio::time::sleep(backoff.next()).await;
                attempt = Link::connect(&device, &admin, &access.stream, alias).await;
                drop(sender.send_replace(state_of(&attempt)));
            }
        });
        Self { state, _keeper: keeper }
    }

    pub fn problem(&self) -> Option<String> {
        self.state.borrow().as_ref().err().cloned()
    }

    pub fn link(&self) -> Option<Arc<Link>> {
        self.state.borrow().as_ref().ok().filter(|link| !link.is_broken()).cloned()
    }

    /// Waits for a connection.
    pub async fn next_link(&self) -> Option<Arc<Link>> {
        let mut state = self.state.clone();
        state.wait_for(|state| state.as_ref().is_ok_and(|link| !link.is_broken())).await.ok()?.clone().ok()
    }
}

fn state_of(attempt: &io::Result<(Arc<Link>, Remainder)>) -> Result<Arc<Link>, String> {
    attempt.as_ref().map(|(link, _)| link.clone()).map_err(ToString::to_string)
}

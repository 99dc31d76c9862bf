//! The RDMA path: a connection to one stream's cache on one node, made anew whenever it breaks.

mod link;
mod queue;

pub(super) use link::Link;

use crate::{Error, patience::Backoff, sharing::Registry};
use std::{io, sync::Arc, time::Duration};
use tailcast_api::{Access, Caller, Remainder};
use tailcast_verbs::{Choice, Device};
use tokio::{sync::watch, task::JoinSet};

/// Chooses the device, as a node's `rdma` key does.
const VARIABLE: &str = "TAILCAST_RDMA";
const FIRST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);

static DEVICE: Registry<(), Device> = Registry::new();

/// The process's device. It is looked for again once no connection holds it.
pub(crate) fn device() -> io::Result<Arc<Device>> {
    DEVICE.get_or_make((), || {
        let choice = std::env::var(VARIABLE)
            .ok()
            .filter(|text| !text.is_empty())
            .map_or(Ok(Choice::Auto), |text| text.parse());
        Device::open(&choice.map_err(|mistake| io::Error::other(format!("{VARIABLE}: {mistake}")))?)
    })
}

pub(super) struct Rdma {
    /// The connection, or why there is none.
    state: watch::Receiver<Result<Arc<Link>, String>>,
    _keeper: JoinSet<()>,
}

impl Rdma {
    /// Returns after the first attempt, whatever came of it.
    pub async fn open(caller: Caller, access: Arc<Access>) -> Self {
        let first = Link::connect(&caller, &access.stream).await;
        let ((sender, state), mut keeper) = (watch::channel(state_of(&first)), JoinSet::new());
        keeper.spawn(async move {
            let (mut attempt, mut backoff) = (first, Backoff::new(FIRST_PAUSE, LONGEST_PAUSE));
            loop {
                if let Ok((link, remainder)) = attempt {
                    let why = link.until_broken(remainder).await;
                    tracing::debug!("an RDMA connection for stream {} broke: {why}", access.stream.name);
                    drop(sender.send_replace(Err(format!("the connection broke ({why})"))));
                    backoff = Backoff::new(FIRST_PAUSE, LONGEST_PAUSE);
                }
                tokio::time::sleep(backoff.next()).await;
                attempt = Link::connect(&caller, &access.stream).await;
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

pub(crate) fn unusable(why: impl std::fmt::Display) -> Error {
    Error::unavailable(format!("cannot read by RDMA ({why}); mend that, or read by another path"))
}

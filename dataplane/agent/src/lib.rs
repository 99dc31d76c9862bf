//! The host agent: fetches each chunk that local consumers want once, and offers it to all of them by shared memory.
//!
//! It keeps a **mirror** of each wanted stream, in a region like a node's. It moves bytes and knows nothing of
//! records, and holds nothing that matters: without it, consumers read the cluster themselves.

mod claims;
mod mirror;
mod mirrors;
mod pump;
mod session;

pub use mirrors::Settings;
pub use pump::Pump;

use mirrors::Mirrors;
use std::{convert::Infallible, sync::Arc, time::Duration};
use tailcast_cache::grant;
use tokio::{net::UnixListener, sync::Semaphore};

const SWEEP_EVERY: Duration = Duration::from_secs(1);

pub async fn serve(listener: UnixListener, settings: Settings) -> Infallible {
    let (mirrors, seats) = (Arc::new(Mirrors::new(settings)), Arc::new(Semaphore::new(grant::seats())));
    let mut sweeps = tokio::time::interval(SWEEP_EVERY);
    loop {
        tokio::select! {
            _ = sweeps.tick() => mirrors.sweep(),
            accepted = listener.accept() => match accepted {
                Ok((socket, _)) => {
                    let seat = seats.clone().try_acquire_owned().ok();
                    tokio::spawn(session::run(socket, mirrors.clone(), seat));
                }
                Err(error) => {
                    tracing::warn!("cannot accept a consumer: {error}; raise the limit on open files");
                    tokio::time::sleep(SWEEP_EVERY).await;
                }
            },
        }
    }
}

//! The host agent: fetches each chunk that local consumers want once, and offers it to all of them by shared memory.
//!
//! It keeps a **host cache** of each wanted stream, like a node's cache. It moves bytes and knows nothing of
//! records, and holds nothing that matters: without it, consumers read the cluster themselves.

mod claims;
mod host_cache;
mod host_caches;
mod port_driver;
mod session;

pub use host_caches::Settings;
pub use port_driver::PortDriver;

use host_caches::HostCaches;
use std::{convert::Infallible, sync::Arc, time::Duration};
use tailcast_cache::grant;
use tokio::{net::UnixListener, sync::Semaphore};

const SWEEP_EVERY: Duration = Duration::from_secs(1);

pub async fn serve(listener: UnixListener, settings: Settings) -> Infallible {
    let caches = Arc::new(HostCaches::new(settings));
    let permits = Arc::new(Semaphore::new(grant::connection_permits()));
    let mut sweeps = tokio::time::interval(SWEEP_EVERY);
    loop {
        tokio::select! {
            _ = sweeps.tick() => caches.sweep(),
            accepted = listener.accept() => match accepted {
                Ok((socket, _)) => {
                    let permit = permits.clone().try_acquire_owned().ok();
                    tokio::spawn(session::run(socket, caches.clone(), permit));
                }
                Err(error) => {
                    tracing::warn!("cannot accept a consumer: {error}; raise the limit on open files");
                    tokio::time::sleep(SWEEP_EVERY).await;
                }
            },
        }
    }
}

//! Keeps the lab's emulated links in line with their file.

use crate::lock::lock;
use anyhow::Result;
use std::{
    sync::{Arc, Mutex, MutexGuard},
    time::Duration,
};
use tailcast_config::{
    Config,
    links::{self, Link, Links},
};
use tailcast_net::{
    Port,
    emulation::{EmulatedPort, Impairment, Impairments},
};
use tailcast_proto::Name;

const PERIOD: Duration = Duration::from_millis(250);
const MAX_DELAY: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Emulation {
    impairments: Arc<Impairments>,
    links: Mutex<Links>,
}

impl Emulation {
    pub fn start(config: &Config) -> Result<Option<Arc<Self>>> {
        let Some(path) = config.lab.links.clone() else { return Ok(None) };
        let emulation = Arc::new(Self::default());
        emulation.set(links::load(&path)?);
        let polled = emulation.clone();
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(PERIOD).await;
                // The lab sees by the revision that a file was not taken.
                if let Some(links) =
                    links::load(&path).ok().filter(|links| links.revision != polled.revision())
                {
                    polled.set(links);
                }
            }
        });
        Ok(Some(emulation))
    }

    fn links(&self) -> MutexGuard<'_, Links> {
        lock(&self.links)
    }

    fn set(&self, links: Links) {
        let impairment = |link: &Link| Impairment {
            addresses: link.addresses.clone(),
            is_cut: link.cut,
            delay: link.delay.min(MAX_DELAY),
            bytes_per_second: (link.mbps > 0).then(|| u64::from(link.mbps) * 125_000),
        };
        self.impairments.set(links.to.values().map(impairment).collect());
        *self.links() = links;
    }

    pub fn wrap(&self, port: Box<dyn Port>) -> Box<dyn Port> {
        Box::new(EmulatedPort::new(port, self.impairments.clone()))
    }

    pub fn revision(&self) -> u64 {
        self.links().revision
    }

    pub fn is_cut(&self, cluster: &Name) -> bool {
        self.links().to.get(cluster).is_some_and(|link| link.cut)
    }
}

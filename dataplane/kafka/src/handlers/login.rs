//! Whose connection it is. A certificate or a password says so, and the connection lasts no longer than that.

use crate::broker::Broker;
use std::{
    net::IpAddr,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant, SystemTime},
};
use tailcast_trust::{Actor, ConnectionPermit, Holder, Need};

/// The credential is checked this often, so that an idle or waiting connection ends too.
const REVIEW_EVERY: Duration = Duration::from_secs(3);

type Entry = (Arc<Holder>, ConnectionPermit);

/// Clones share the holder.
#[derive(Clone)]
pub struct Login {
    broker: Arc<Broker>,
    address: IpAddr,
    /// `None` on a node without credentials, and until the client has shown one.
    holder: Arc<Mutex<Option<Entry>>>,
}

impl Login {
    pub fn new(broker: Arc<Broker>, address: IpAddr) -> Self {
        Self { broker, address, holder: Arc::default() }
    }

    fn held(&self) -> MutexGuard<'_, Option<Entry>> {
        self.holder.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn holder(&self) -> Option<Arc<Holder>> {
        self.held().as_ref().map(|(holder, _)| holder.clone())
    }

    pub fn actor(&self) -> Actor {
        Actor { holder: self.holder(), ..Actor::at(self.address) }
    }

    /// Takes a holder that has proven itself, unless it is not trusted or has too many connections.
    pub fn enter(&self, holder: Holder) -> Result<(), String> {
        let settings = &self.broker.settings;
        let holder = Arc::new(holder);
        // A password may follow a certificate.
        self.held().take();
        let admit = || {
            settings.credential.iter().try_for_each(|own| own.check(&holder, Need::AnyCredential))?;
            if holder.is_foreign_to(&settings.cluster) {
                return Err(format!(
                    "{holder} cannot be a Kafka client here; make one with `tailcast certs client`"
                ));
            }
            settings.quotas.connect(&holder)
        };
        let actor = Actor { holder: Some(holder.clone()), ..Actor::at(self.address) };
        let permit = admit().inspect_err(|why| self.broker.host.deny(actor.denial("log in", why)))?;
        if let Some(warning) = holder.expiry_warning(SystemTime::now().into()) {
            self.broker.warn(format!("a Kafka client at {} will be shut out: {warning}", self.address));
        }
        *self.held() = Some((holder, permit));
        Ok(())
    }

    /// Returns the reason once the credential has expired or been revoked.
    pub async fn distrusted(&self) -> String {
        let Some(own) = &self.broker.settings.credential else { return std::future::pending().await };
        loop {
            tokio::time::sleep(REVIEW_EVERY).await;
            if let Some(Err(why)) = self.holder().map(|holder| own.check(&holder, Need::AnyCredential)) {
                self.broker.host.deny(self.actor().denial("keep a connection", &why));
                return why;
            }
        }
    }

    /// Books bytes against the client's produce rate, and returns how long they must wait.
    pub fn book(&self, bytes: usize) -> Duration {
        let Some(account) = self.held().as_ref().and_then(|(_, permit)| permit.account().cloned()) else {
            return Duration::ZERO;
        };
        let now = Instant::now();
        account.book(bytes, now, Duration::MAX).map_or(Duration::ZERO, |at| at - now)
    }
}

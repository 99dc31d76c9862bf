//! The side that is read. Once connected it does nothing: the device answers.

use crate::{Device, Endpoint, abi, device::Domain, library::Owned, queue_pair::QueuePair};
use std::{io, sync::Arc};

/// Memory that peers may read and never write. It has a protection domain of its own, so its key is worth nothing
/// on a connection to other memory.
pub struct Exposed {
    registration: Owned<abi::Registration>,
    domain: Domain,
}

/// More memory that the same connections may read, by a key of its own, until this is dropped.
pub struct Extension {
    registration: Owned<abi::Registration>,
    _memory: Arc<Exposed>,
}

impl Extension {
    pub fn key(&self) -> u32 {
        // SAFETY: the registration is alive.
        unsafe { (*self.registration.pointer).rkey }
    }
}

/// One peer's connection, which ends when this is dropped.
pub struct Responder {
    queue_pair: QueuePair,
    _memory: Arc<Exposed>,
}

impl Exposed {
    /// Pins the `len` bytes from the page at `base` on. Peers address them from 0.
    pub fn new(device: &Arc<Device>, base: usize, len: usize) -> io::Result<Arc<Self>> {
        let domain = Domain::new(device)?;
        // SAFETY: the fields are dropped in order, and the device only reads. Pinned pages outlive their mapping.
        let registration = unsafe { domain.register(base, len, abi::ACCESS_REMOTE_READ) }?;
        Ok(Arc::new(Self { registration, domain }))
    }

    pub fn key(&self) -> u32 {
        // SAFETY: the registration is alive.
        unsafe { (*self.registration.pointer).rkey }
    }

    /// As `new`, in the same protection domain.
    pub fn extend(self: &Arc<Self>, base: usize, len: usize) -> io::Result<Extension> {
        // SAFETY: as in `new`, since the extension keeps the domain.
        let registration = unsafe { self.domain.register(base, len, abi::ACCESS_REMOTE_READ) }?;
        Ok(Extension { registration, _memory: self.clone() })
    }

    pub fn accept(self: &Arc<Self>, peer: &Endpoint) -> io::Result<Responder> {
        // SAFETY: the responder drops it first, and keeps the domain until then.
        let queue_pair = unsafe { QueuePair::new(&self.domain, 1, None) }?;
        queue_pair.connect(&self.domain, peer, abi::ACCESS_REMOTE_READ)?;
        Ok(Responder { queue_pair, _memory: self.clone() })
    }
}

impl Responder {
    pub fn endpoint(&self) -> Endpoint {
        self.queue_pair.endpoint
    }
}

//! The RDMA device that all connections share.

use crate::{Error, remedy::Remedy, sharing::Registry};
use std::{io, sync::Arc};
use tailcast_verbs::{Choice, Device};

/// Chooses the device, as a node's `rdma` key does.
const VARIABLE: &str = "TAILCAST_RDMA";

/// It is opened when first needed, and looked for again once no connection holds it.
#[derive(Clone, Default)]
pub(crate) struct RdmaDevice(Arc<Registry<(), Device>>);

impl RdmaDevice {
    pub fn open(&self) -> io::Result<Arc<Device>> {
        self.0.get_or_make((), || {
            let choice = std::env::var(VARIABLE)
                .ok()
                .filter(|text| !text.is_empty())
                .map_or(Ok(Choice::Auto), |text| text.parse());
            Device::open(&choice.map_err(|mistake| io::Error::other(format!("{VARIABLE}: {mistake}")))?)
        })
    }

    /// Opens it for one who has asked for RDMA and nothing else.
    pub fn require(&self) -> Result<Arc<Device>, Error> {
        self.open().map_err(unusable)
    }
}

pub(crate) fn unusable(why: impl std::fmt::Display) -> Error {
    Error::unavailable(format!("cannot read by RDMA ({why}); fix that, or {}", Remedy::ReadByAnyPath))
}

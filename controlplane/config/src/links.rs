//! The file in which `scripts/lab` tells a node how its links to other clusters behave.

use crate::{
    document::{self, Document, MAX_CONFIG_MIB},
    values::duration,
};
use serde::Deserialize;
use std::{collections::BTreeMap, net::IpAddr, path::Path, time::Duration};
use tailcast_proto::Name;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Links {
    pub revision: u64,
    pub to: BTreeMap<Name, Link>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Link {
    /// Of the other cluster's ports.
    pub addresses: Vec<IpAddr>,
    pub cut: bool,
    #[serde(deserialize_with = "duration")]
    pub delay: Duration,
    /// 0 for no limit.
    pub mbps: u32,
}

pub fn load(path: &Path) -> anyhow::Result<Links> {
    document::load(path, "list of links", MAX_CONFIG_MIB, |bytes| Document::decode(bytes).deserialize())
}

//! Reads a node's config file.

use crate::{
    check,
    document::{self, Document, MAX_CONFIG_MIB},
    paths,
    schema::Config,
    topology,
};
use anyhow::{Result, anyhow, ensure};
use std::{net::SocketAddr, path::Path};

/// Reads and checks a config file. Relative paths in it start from its directory.
pub fn load(path: &Path) -> Result<Config> {
    let mut config = document::load(path, "config", MAX_CONFIG_MIB, parse)?;
    let Config { credential, data, storage, socket, topology_file, lab, .. } = &mut config;
    let paths = [
        ("credential", credential),
        ("data", data),
        ("storage", storage),
        ("socket", socket),
        ("topology", topology_file),
        ("lab.links", &mut lab.links),
    ];
    for (key, value) in paths {
        *value = paths::of_key(value.as_deref(), key, path)?;
    }
    if let Some(path) = &config.topology_file {
        config.topology = topology::load(path)?;
        let cluster = &config.cluster;
        let path = path.display();
        ensure!(
            config.topology.clusters.contains_key(cluster),
            "{path} lacks this node's cluster, {cluster}; add it to `clusters`"
        );
    }
    Ok(Config { path: Some(path.into()), ..config })
}

/// The command line's address wins over the file's.
pub fn with_kafka(mut config: Config, listen: Option<SocketAddr>) -> Result<Config> {
    config.kafka.listen = listen.or(config.kafka.listen);
    check::kafka(&config).map_err(|(_, mistake)| anyhow!("--kafka: {mistake}"))?;
    Ok(config)
}

pub fn parse(bytes: &[u8]) -> Result<Config, String> {
    let document = Document::decode(bytes);
    let config = Config { keys: document.keys(), ..document.deserialize()? };
    check::check(&config).map_err(|(key, mistake)| document.blame(key, &mistake))?;
    Ok(config)
}

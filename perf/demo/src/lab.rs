//! The lab that `scripts/demo` has started.

use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use std::path::Path;
use tailcast_api::{AdminClient, NewStream, Settings};
use tailcast_proto::Name;

#[derive(Deserialize)]
pub struct Node {
    pub name: String,
    pub cluster: Name,
    pub server: String,
}

#[derive(Deserialize)]
pub struct Lab {
    pub nodes: Vec<Node>,
}

impl Lab {
    pub fn open(directory: &Path) -> Result<Self> {
        let path = directory.join("lab.json");
        let text = std::fs::read(&path).with_context(|| format!("cannot read {}", path.display()))?;
        let lab: Self = serde_json::from_slice(&text)?;
        ensure!(!lab.nodes.is_empty(), "the lab is down; run scripts/lab up");
        Ok(lab)
    }

    pub fn first(&self) -> &Node {
        &self.nodes[0]
    }

    pub fn last(&self) -> &Node {
        &self.nodes[self.nodes.len() - 1]
    }

    /// Creates a stream of one shard, from the first cluster to the last.
    pub async fn create_stream(&self, name: &str) -> Result<()> {
        let settings = Settings { to: Some(vec![self.last().cluster.clone()]), ..Settings::default() };
        let stream = NewStream { name: name.parse()?, shards: 1, cache_bytes: None, settings };
        AdminClient::new(&self.first().server)?.create(&stream).await?;
        Ok(())
    }
}

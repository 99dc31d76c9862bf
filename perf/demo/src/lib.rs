//! A lab that `scripts/lab` has started, as the demo and the benchmarks find it.

use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use std::path::{Path, PathBuf};
use tailcast_proto::Name;

#[derive(Deserialize)]
pub struct Node {
    pub name: String,
    pub cluster: Name,
    pub pid: u32,
    pub server: String,
    pub config: String,
    pub storage: PathBuf,
}

#[derive(Deserialize)]
pub struct Lab {
    pub nodes: Vec<Node>,
}

impl Lab {
    pub fn open(directory: &Path) -> Result<Self> {
        let path = directory.join("lab.json");
        let lab: Self = serde_json::from_slice(
            &std::fs::read(&path).with_context(|| format!("cannot read {}", path.display()))?,
        )?;
        ensure!(!lab.nodes.is_empty(), "the lab is down; run scripts/lab up");
        Ok(lab)
    }

    pub fn first(&self) -> &Node {
        &self.nodes[0]
    }

    pub fn last(&self) -> &Node {
        &self.nodes[self.nodes.len() - 1]
    }
}

//! `tailcast topology`.

use super::{Format, output};
use crate::config::topology;
use anyhow::Result;
use clap::Subcommand;
use std::{io::Write, path::PathBuf};
use tailcast_api::Caller;

#[derive(Subcommand)]
pub enum Command {
    /// Print the running topology, as a file that `set` takes
    Show(Format),
    /// Replace the topology in every cluster. Trees follow
    Set { file: PathBuf },
}

pub async fn run(caller: &Caller, command: Command) -> Result<()> {
    match command {
        Command::Show(format) => output::print(format, &caller.topology().await?, topology::text),
        Command::Set { file } => {
            let set = caller.set_topology(&topology::load(&file)?).await?;
            let (clusters, links) = (set.clusters.len(), set.links.len());
            let _ = writeln!(
                std::io::stderr(),
                "set version {} of the topology: {clusters} clusters, {links} links",
                set.version
            );
            Ok(())
        }
    }
}

//! `tailcast topology`.

use super::output::{self, Format};
use anyhow::Result;
use clap::Subcommand;
use std::{io::Write, path::PathBuf};
use tailcast_api::AdminClient;
use tailcast_config::topology;

#[derive(Subcommand)]
pub enum Command {
    /// Print the running topology, as a file that `set` takes
    Show(Format),
    /// Replace the topology in every cluster. Trees follow
    Set { file: PathBuf },
}

pub async fn run(admin: &AdminClient, command: Command) -> Result<()> {
    match command {
        Command::Show(format) => output::print(format, &admin.topology().await?, topology::text),
        Command::Set { file } => {
            let set = admin.set_topology(&topology::load(&file)?).await?;
            let clusters = set.clusters.len();
            let links = set.links.len();
            let _ = writeln!(
                std::io::stderr(),
                "set version {} of the topology: {clusters} clusters, {links} links",
                set.version
            );
            Ok(())
        }
    }
}

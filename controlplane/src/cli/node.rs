//! `tailcast node`.

use super::{Format, output};
use crate::units::{size, word};
use anyhow::Result;
use clap::Subcommand;
use std::{io::Write, time::Duration};
use tailcast_api::{Caller, NodeStatus, Order};
use tailcast_proto::{Name, placement::Duty};

#[derive(Subcommand)]
pub enum Command {
    /// List the live nodes of the cluster
    List(Format),
    /// Put a standby or drained node to work
    Activate { name: Name },
    /// Take a node out of the cache, and keep it ready for the autoscaler
    Standby { name: Name },
    /// Move a node's shards away, and wait until its chunks have expired, so that stopping it costs nothing
    Drain { name: Name },
}

pub async fn run(caller: &Caller, command: Command) -> Result<()> {
    let (name, order) = match command {
        Command::List(format) => return output::print(format, &caller.nodes().await?, |nodes| list(nodes)),
        Command::Activate { name } => (name, Order::Serve),
        Command::Standby { name } => (name, Order::StandBy),
        Command::Drain { name } => (name, Order::Drain),
    };
    let node = caller.order(&name, order).await?;
    let say = |text: &str| drop(writeln!(std::io::stderr(), "node {name} is {text}"));
    say(&word(&node.duty));
    if order == Order::Drain {
        let target = caller.at(node.server);
        while let status = target.status().await?
            && (status.duty != Duty::Standby || status.has_shards())
        {
            anyhow::ensure!(
                !status.duty.takes_writes(),
                "node {name} was activated or restarted; drain it again"
            );
            tokio::time::sleep(Duration::from_millis(200)).await;
        }
        say("drained, and can be stopped");
    }
    Ok(())
}

fn list(nodes: &[NodeStatus]) -> String {
    let row = |node: &NodeStatus| {
        let (sent, requests) = (format!("{}/s", size(node.load.bytes)), format!("{}/s", node.load.requests));
        [
            node.name.to_string(),
            node.server.to_string(),
            word(&node.order),
            word(&node.duty),
            sent,
            requests,
            output::list(node.roles.iter().map(word)),
        ]
    };
    let header = ["NAME", "SERVER", "ORDER", "CACHE", "SENT", "REQUESTS", "ROLES"];
    output::headed(header, nodes.iter().map(row))
}

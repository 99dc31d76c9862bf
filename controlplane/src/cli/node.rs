//! `tailcast node`.

use super::output::{self, Format};
use anyhow::Result;
use clap::Subcommand;
use std::{io::Write, time::Duration};
use tailcast_api::{AdminClient, ListedNode, Order};
use tailcast_config::units::{size, word};
use tailcast_proto::{Name, placement::Duty};

#[derive(Subcommand)]
pub enum Command {
    /// List the nodes of the cluster, live and dead
    List(Format),
    /// Put a standby or drained node to work
    Activate { name: Name },
    /// Take a node out of the cache, and keep it ready for the autoscaler
    Standby { name: Name },
    /// Move a node's shards away, and wait until its chunks have expired, so that stopping it costs nothing
    Drain { name: Name },
    /// Forget a dead node that will not come back. No record is touched
    Remove { name: Name },
}

pub async fn run(admin: &AdminClient, command: Command) -> Result<()> {
    let (name, order) = match command {
        Command::List(format) => {
            return output::print(format, &admin.all_nodes().await?, |nodes| list(nodes));
        }
        Command::Remove { name } => {
            admin.remove_node(&name).await?;
            let _ = writeln!(std::io::stderr(), "removed node {name}");
            return Ok(());
        }
        Command::Activate { name } => (name, Order::Serve),
        Command::Standby { name } => (name, Order::StandBy),
        Command::Drain { name } => (name, Order::Drain),
    };
    let node = admin.order(&name, order).await?;
    let say = |text: &str| drop(writeln!(std::io::stderr(), "node {name} is {text}"));
    say(&word(&node.duty));
    if order == Order::Drain {
        let target = admin.at(node.server);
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

fn list(nodes: &[ListedNode]) -> String {
    let row = |ListedNode { node, is_dead }: &ListedNode| {
        if *is_dead {
            return [node.name.as_str(), &node.server.to_string(), "-", "dead", "-", "-", "-"]
                .map(String::from);
        }
        let sent = format!("{}/s", size(node.load.bytes));
        let requests = format!("{}/s", node.load.requests);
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

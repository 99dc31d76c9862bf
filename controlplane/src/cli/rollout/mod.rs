//! `tailcast rollout`.

mod plan;

use super::output;
use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use futures_util::future::try_join_all;
use std::{
    collections::BTreeSet,
    ffi::OsString,
    io::{self, Write},
    process::{Child, Command, Stdio},
    time::{Duration, Instant},
};
use tailcast_api::{AdminClient, NodeStatus, Order, Status};
use tailcast_config::units::parse_duration;
use tailcast_proto::Name;
use tailcast_records::stdout;

#[derive(Args)]
pub struct Rollout {
    /// Only print the steps
    #[arg(long)]
    dry_run: bool,
    /// Leave the other nodes alone
    #[arg(long, value_name = "NODE,...", value_delimiter = ',')]
    only: Vec<Name>,
    /// How long the cluster may take to be whole again after a step
    #[arg(long, value_name = "DURATION", default_value = "30m", value_parser = parse_duration)]
    wait: Duration,
    /// Begin although nodes have problems, and do not wait for those to end
    #[arg(long)]
    force: bool,
    /// Restarts one node. {node} stands for its name and {host} for its address. No shell reads it
    #[arg(last = true, value_name = "COMMAND", required_unless_present = "dry_run")]
    command: Vec<OsString>,
}

struct Cluster<'a> {
    admin: &'a AdminClient,
    nodes: &'a [NodeStatus],
    ignores_problems: bool,
}

impl Cluster<'_> {
    /// The nodes' runs if all is well and none of those is `old`, and else what is not.
    async fn check(&self, old: &[u64]) -> Result<Vec<u64>> {
        let asking = self.nodes.iter().map(async |node| {
            let own = if self.nodes.len() == 1 { self.admin.clone() } else { self.admin.at(node.server) };
            own.status().await.with_context(|| format!("node {} does not answer", node.name))
        });
        let statuses = try_join_all(asking).await?;
        for Status { node, instance, unready, nodes, problems, .. } in &statuses {
            ensure!(!old.contains(instance), "node {node} has not restarted");
            ensure!(*nodes >= self.nodes.len(), "node {node} sees only {nodes} nodes");
            let problem = unready.as_ref().or(problems.first().filter(|_| !self.ignores_problems));
            problem.map_or(Ok(()), |problem| Err(anyhow::anyhow!("node {node}: {problem}")))?;
        }
        // A node knows only the shards that it has, so one that nobody has taken yet shows here alone.
        let streams = self.admin.streams().await?;
        if let Some(stream) = streams.iter().find(|stream| !self.ignores_problems && stream.problem.is_some())
        {
            bail!("stream {}: {}", stream.definition.name, stream.problem.as_deref().unwrap_or_default());
        }
        Ok(statuses.iter().map(|status| status.instance).collect())
    }

    async fn await_whole(&self, old: &[u64], limit: Duration) -> Result<Vec<u64>> {
        let began = Instant::now();
        loop {
            match self.check(old).await {
                Err(_) if began.elapsed() < limit => tokio::time::sleep(Duration::from_millis(250)).await,
                result => return result,
            }
        }
    }
}

fn start(command: &[OsString], node: &NodeStatus) -> Result<Child> {
    let fill = |word: &OsString| match word.to_str() {
        Some(word) => node.fill_in(word).into(),
        None => word.clone(),
    };
    let words: Vec<OsString> = command.iter().map(fill).collect();
    let child = Command::new(&words[0]).args(&words[1..]).stdin(Stdio::null()).spawn();
    child.with_context(|| format!("cannot run {}", words[0].display()))
}

/// Problems that follow a change of the cluster pass within this.
const FIRST_WAIT: Duration = Duration::from_secs(10);

pub async fn run(admin: &AdminClient, rollout: Rollout) -> Result<()> {
    let mut nodes = admin.nodes().await?;
    admin.learn(nodes.iter().map(|node| node.server).filter(|_| nodes.len() > 1));
    let say = |text: String| drop(writeln!(io::stderr(), "{text}"));
    // A restart would put such a node to work again.
    for drained in nodes.extract_if(.., |node| node.order == Order::Drain) {
        say(format!("node {} is drained, and is left out", drained.name));
    }
    if let Some(unknown) = rollout.only.iter().find(|name| nodes.iter().all(|node| node.name != **name)) {
        bail!("the cluster has no serving node {unknown}; see `tailcast node list`");
    }
    let mut steps = plan::steps(&nodes);
    steps
        .iter_mut()
        .for_each(|step| step.retain(|node| rollout.only.is_empty() || rollout.only.contains(&node.name)));
    steps.retain(|step| !step.is_empty());
    let names = |steps: &[Vec<&NodeStatus>]| output::list(steps.iter().flatten().map(|node| &node.name));
    if rollout.dry_run {
        return steps
            .chunks(1)
            .try_for_each(|step| writeln!(io::stdout(), "{}", names(step)))
            .map_err(stdout::failed);
    }
    let cluster = Cluster { admin, nodes: &nodes, ignores_problems: rollout.force };
    let runs = cluster.await_whole(&[], FIRST_WAIT.min(rollout.wait)).await;
    let mut runs =
        runs.context("the cluster is not well, so nothing was restarted; fix it, or use --force")?;
    for (at, step) in steps.iter().enumerate() {
        say(format!("step {} of {}: {}", at + 1, steps.len(), names(&steps[at..=at])));
        let stopped = || format!("the rollout has stopped; go on with `--only {}`", names(&steps[at..]));
        let children: Vec<Result<Child>> = step.iter().map(|node| start(&rollout.command, node)).collect();
        let ended: Vec<Result<_>> = children.into_iter().map(|child| Ok(child?.wait()?)).collect();
        for (status, node) in ended.into_iter().zip(step) {
            let status = status.with_context(stopped)?;
            ensure!(status.success(), "{}: the command for node {} failed ({status})", stopped(), node.name);
        }
        let restarted: BTreeSet<&Name> = step.iter().map(|node| &node.name).collect();
        let old =
            nodes.iter().zip(runs).filter(|(node, _)| restarted.contains(&node.name)).map(|(_, run)| run);
        runs = cluster.await_whole(&old.collect::<Vec<_>>(), rollout.wait).await.with_context(stopped)?;
    }
    say("the rollout is complete".into());
    Ok(())
}

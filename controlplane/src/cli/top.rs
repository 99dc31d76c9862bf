//! `tailcast top`.

use super::{
    group,
    output::{self, Format},
};
use anyhow::Result;
use clap::Args;
use futures_util::future::join_all;
use serde::Serialize;
use std::{
    io::{self, IsTerminal, Write},
    time::Duration,
};
use tailcast_api::{AdminClient, ConsumerStatus, NodeStatus, Sample, StreamStatus, group::GroupStatus};
use tailcast_config::units::{milliseconds, parse_duration, size, word};
use tailcast_proto::Name;
use tailcast_records::stdout;
use tailcast_service::process::StopSignals;

/// To the other screen without a cursor or wrapping, and back.
const ENTER: &str = "\x1b[?1049h\x1b[?25l\x1b[?7l";
const LEAVE: &str = "\x1b[?7h\x1b[?25h\x1b[?1049l";
const NODE_WAIT: Duration = Duration::from_secs(2);

#[derive(Args)]
pub struct Top {
    /// The pause between two looks
    #[arg(long, value_name = "DURATION", default_value = "1s", value_parser = parse_duration)]
    every: Duration,
    /// Look once, as with --json or when the output is no terminal
    #[arg(long)]
    once: bool,
    #[command(flatten)]
    format: Format,
}

#[derive(Serialize)]
struct NodeLook {
    #[serde(flatten)]
    node: NodeStatus,
    last_second: Option<Sample>,
    problems: Vec<String>,
}

#[derive(Serialize)]
struct Look {
    cluster: Name,
    nodes: Vec<NodeLook>,
    streams: Vec<StreamStatus>,
    consumers: Vec<ConsumerStatus>,
    groups: Vec<GroupStatus>,
}

async fn look(admin: &AdminClient) -> Result<Look> {
    let (status, nodes, streams) = tokio::try_join!(admin.status(), admin.nodes(), admin.streams())?;
    admin.learn(nodes.iter().map(|node| node.server).filter(|_| nodes.len() > 1));
    let is_sole = nodes.len() == 1;
    let asking = nodes.into_iter().map(async |node| {
        // A sole node may listen on every address, and so name none.
        let own = if is_sole { admin.clone() } else { admin.at(node.server) };
        let asking = async { tokio::try_join!(own.history(1), own.status(), own.consumers()) };
        match tokio::time::timeout(NODE_WAIT, asking).await {
            Ok(Ok((mut history, status, consumers))) => {
                (NodeLook { node, last_second: history.pop(), problems: status.problems }, consumers)
            }
            _ => (
                NodeLook { node, last_second: None, problems: vec!["it does not answer".into()] },
                Vec::new(),
            ),
        }
    });
    // A node of the first release has no groups.
    let (nodes, groups) = tokio::join!(join_all(asking), tokio::time::timeout(NODE_WAIT, admin.groups()));
    let mut groups = groups.ok().and_then(Result::ok).unwrap_or_default();
    groups.sort_by_key(|group| std::cmp::Reverse(group.lag_records.values().sum::<u64>()));
    let (nodes, consumers): (Vec<_>, Vec<_>) = nodes.into_iter().unzip();
    // A consumer that has turned to another node is known to both for a while.
    let mut consumers = consumers.concat();
    consumers.sort_by_key(|consumer| (consumer.stream.clone(), consumer.name.clone(), consumer.silence_ms));
    consumers.dedup_by(|a, b| (&a.stream, &a.name) == (&b.stream, &b.name));
    consumers.sort_by_key(|consumer| std::cmp::Reverse(consumer.lag_bytes));
    Ok(Look { cluster: status.cluster, nodes, streams, consumers, groups })
}

fn section<const N: usize>(header: [&str; N], rows: impl Iterator<Item = [String; N]>) -> String {
    let rows: Vec<_> = [header.map(String::from)].into_iter().chain(rows).collect();
    if rows.len() == 1 { String::new() } else { format!("\n{}", output::table(rows)) }
}

fn describe(look: &Look) -> String {
    let or_dash = |text: Option<String>| text.unwrap_or("-".into());
    let delay = |seconds: Option<f64>| or_dash(seconds.map(|seconds| format!("{:.1} ms", seconds * 1e3)));
    let share = |share: Option<f64>| or_dash(share.map(|share| format!("{:.0}%", share * 100.0)));
    let nodes = look.nodes.iter().map(|NodeLook { node, last_second, .. }| {
        let last = last_second.unwrap_or_default();
        [
            node.name.to_string(),
            word(&node.duty),
            share(last_second.map(|last| last.utilization)),
            size(last.sent_bytes),
            size(last.received_bytes),
            last.requests.to_string(),
            share(last.hit_rate),
            last.range_reads.to_string(),
            delay(last.commit_p99_seconds),
            delay(last.copy_p99_seconds),
        ]
    });
    let streams = look.streams.iter().filter_map(|stream| {
        let health = stream.health?;
        let shards = &stream.shard_status;
        Some([
            stream.definition.name.to_string(),
            stream.definition.source.to_string(),
            word(&health.state),
            milliseconds(health.staleness_ms),
            size(health.lag_bytes),
            shards.iter().map(|shard| shard.records).sum::<u64>().to_string(),
            size(shards.iter().map(|shard| shard.kept_bytes).sum()),
        ])
    });
    let consumers = look.consumers.iter().map(|it| {
        [
            it.name.to_string(),
            it.stream.to_string(),
            it.lag_records.to_string(),
            size(it.lag_bytes),
            milliseconds(Some(it.silence_ms)),
        ]
    });
    let problems = look
        .nodes
        .iter()
        .flat_map(|it| it.problems.iter().map(|problem| [it.node.name.to_string(), problem.clone()]));
    [
        format!("cluster {}: {} nodes, {} streams\n", look.cluster, look.nodes.len(), look.streams.len()),
        section(["NODE", "PROBLEM"], problems),
        section(
            [
                "NODE",
                "CACHE",
                "BUSY",
                "SENT/S",
                "RECEIVED/S",
                "READS/S",
                "HITS",
                "FALLBACKS/S",
                "COMMIT P99",
                "COPY P99",
            ],
            nodes,
        ),
        section(["STREAM", "SOURCE", "STATE", "STALENESS", "LAG", "RECORDS", "KEPT"], streams),
        section(["CONSUMER", "STREAM", "RECORDS BEHIND", "LAG", "REPORTED"], consumers),
        section(group::HEADINGS, group::rows(&look.groups)),
    ]
    .concat()
}

fn show(text: &str) -> io::Result<()> {
    let rows =
        rustix::termios::tcgetwinsize(io::stdout()).ok().map(|size| size.ws_row).filter(|rows| *rows > 0);
    let lines: Vec<&str> = text.lines().take(rows.map_or(usize::MAX, usize::from)).collect();
    write!(io::stdout(), "\x1b[H{}\x1b[J", lines.join("\x1b[K\n"))?;
    io::stdout().flush()
}

pub async fn run(admin: &AdminClient, top: Top) -> Result<()> {
    let first = look(admin).await?;
    if top.once || top.format.json || !io::stdout().is_terminal() {
        return output::print(top.format, &first, describe);
    }
    let mut stop = StopSignals::catch()?;
    write!(io::stdout(), "{ENTER}")?;
    let watching = async {
        let mut text = describe(&first);
        while show(&text).is_ok() {
            tokio::time::sleep(top.every.max(Duration::from_millis(100))).await;
            text = look(admin)
                .await
                .map_or_else(|error| output::table([[format!("{error:#}")]]), |look| describe(&look));
        }
    };
    tokio::select! { () = stop.arrival() => {}, () = watching => {} }
    write!(io::stdout(), "{LEAVE}").and_then(|()| io::stdout().flush()).map_err(stdout::failed)
}

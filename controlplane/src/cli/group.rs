//! `tailcast group`.

use super::{
    output::{self, Format},
    start::{self, Position},
};
use anyhow::{Result, ensure};
use clap::Subcommand;
use serde::Serialize;
use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant, UNIX_EPOCH},
};
use tailcast_api::{
    AdminClient, consumer_protocol,
    group::{
        Call, Commit, Delete, Describe, GroupError, GroupErrorKind, GroupPosition, GroupState, GroupStatus,
        Move, Moved,
    },
};
use tailcast_client::internal;
use tailcast_config::units::word;
use tailcast_proto::Name;

/// Long enough for another node to become the coordinator.
const RETRY_FOR: Duration = Duration::from_secs(10);

#[derive(Subcommand)]
pub enum Command {
    /// List the groups of this cluster, with their lag
    List {
        #[command(flatten)]
        format: Format,
    },
    /// Show a group's position, lag and member in each shard
    Show {
        group: String,
        #[command(flatten)]
        format: Format,
    },
    /// Set the positions of a group that has no members
    Reset {
        group: String,
        /// Where it is to go on in each shard. -10 is ten records before the end. A time is the source's, like
        /// 2026-01-31T12:00:00Z, or 10m for ten minutes ago
        #[arg(long, alias = "from", value_name = "start|end|SEQUENCE|-COUNT|TIME", allow_hyphen_values = true, value_parser = start::parse)]
        to: Position,
        /// The streams [default: those in which it has positions]
        #[arg(long, alias = "topic", value_name = "NAME,...", value_delimiter = ',')]
        stream: Vec<Name>,
        /// Only these shards
        #[arg(long, value_name = "N,...", value_delimiter = ',')]
        shard: Option<Vec<u32>>,
        /// Only show the positions that it would get
        #[arg(long)]
        dry_run: bool,
        #[command(flatten)]
        format: Format,
    },
    /// Take up here the positions that a group has committed in another cluster, also if that is dead
    Move {
        group: String,
        #[arg(long, value_name = "CLUSTER")]
        from: Name,
        /// Only show the positions that it would get
        #[arg(long)]
        dry_run: bool,
        #[command(flatten)]
        format: Format,
    },
    /// Forget a group that has no members, and its positions
    Delete {
        group: String,
        #[command(flatten)]
        format: Format,
    },
}

#[derive(Default, Serialize)]
struct ShardRow {
    stream: String,
    shard: u32,
    /// The record with which the group goes on.
    position: Option<u64>,
    end: Option<u64>,
    lag: Option<u64>,
    member: Option<String>,
}

#[derive(Serialize)]
struct MemberRow {
    id: String,
    instance: Option<String>,
    client: String,
    host: String,
}

#[derive(Serialize)]
struct Shown {
    name: String,
    state: GroupState,
    assignor: String,
    members: Vec<MemberRow>,
    shards: Vec<ShardRow>,
}

pub async fn run(admin: &AdminClient, command: Command) -> Result<()> {
    match command {
        Command::List { format } => output::print(format, &admin.groups().await?, |groups| list(groups)),
        Command::Show { group, format } => output::print(format, &show(admin, group).await?, describe),
        Command::Reset { group, to, stream, shard, dry_run, format } => {
            let positions = positions_at(admin, &group, &to, stream, shard).await?;
            if !dry_run {
                call(
                    admin,
                    &group,
                    Commit { caller: None, positions: positions.clone(), cleared: Vec::new() },
                )
                .await?;
            }
            output::print(format, &positions, |positions| position_table(positions, dry_run))
        }
        Command::Move { group, from, dry_run, format } => {
            let moved = call(admin, &group, Move { from: from.clone(), is_dry_run: dry_run }).await?;
            comment_on(&moved, &from);
            output::print(format, &moved, |moved| position_table(&moved.positions, dry_run))
        }
        Command::Delete { group, format } => {
            call(admin, &group, Delete).await?;
            output::print(format, &serde_json::json!({ "deleted": group }), |_| {
                format!("deleted group {group:?}\n")
            })
        }
    }
}

fn comment_on(moved: &Moved, from: &Name) {
    let at =
        jiff::Timestamp::try_from(UNIX_EPOCH + Duration::from_millis(moved.committed_ms)).unwrap_or_default();
    match moved.members_there {
        None => tracing::info!(
            "cluster {from} gave no positions, so these are its last that were copied here, of {at}"
        ),
        Some(0) => {}
        Some(count) => tracing::warn!(
            "the group still has {count} member(s) in cluster {from}, and what they read from now on will be read here \
             too; stop them, and move the group again"
        ),
    }
    for stream in &moved.left_out {
        tracing::warn!(
            "this cluster does not hold the stream {stream} that the group has read, so that is left out"
        );
    }
    let new: BTreeMap<_, _> =
        moved.positions.iter().map(|it| ((&it.stream, it.shard), it.sequence)).collect();
    let ahead = moved.replaced.iter().filter(|old| new.get(&(&old.stream, old.shard)) < Some(&old.sequence));
    let ahead: Vec<String> =
        ahead.map(|old| format!("{} of {}/{}", old.sequence, old.stream, old.shard)).collect();
    if !ahead.is_empty() {
        tracing::warn!(
            "the group had come further in this cluster, to record {}, and reads those records again unless you set it \
             forward with `tailcast group reset`",
            ahead.join(", ")
        );
    }
}

async fn call<C: Call + Clone>(admin: &AdminClient, group: &str, call: C) -> Result<C::Reply, GroupError> {
    let began = Instant::now();
    loop {
        match admin.group(group, call.clone(), RETRY_FOR).await {
            Err(error)
                if error.kind == GroupErrorKind::Unavailable
                    && began.elapsed() < RETRY_FOR
                    && admin.nodes().await.is_ok() => {}
            answer => return answer,
        }
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
}

/// A row for each stream of each group.
pub fn rows(groups: &[GroupStatus]) -> impl Iterator<Item = [String; 5]> {
    groups.iter().flat_map(|group| {
        let lags = group.lag_records.iter().map(|(stream, lag)| (stream.to_string(), lag.to_string()));
        let none = group.lag_records.is_empty().then(|| ("-".to_owned(), "-".to_owned()));
        lags.chain(none).map(|(stream, lag)| {
            [group.name.clone(), word(&group.state), group.members.to_string(), stream, lag]
        })
    })
}

pub const HEADINGS: [&str; 5] = ["GROUP", "STATE", "MEMBERS", "STREAM", "RECORDS BEHIND"];

fn list(groups: &[GroupStatus]) -> String {
    output::headed(HEADINGS, rows(groups))
}

fn position_table(positions: &[GroupPosition], is_dry_run: bool) -> String {
    let rows =
        positions.iter().map(|it| [it.stream.to_string(), it.shard.to_string(), it.sequence.to_string()]);
    output::headed(["STREAM", "SHARD", if is_dry_run { "WOULD BE" } else { "POSITION" }], rows)
}

async fn show(admin: &AdminClient, name: String) -> Result<Shown> {
    let group = call(admin, &name, Describe).await?;
    let mut shards = BTreeMap::<(String, u32), ShardRow>::new();
    for position in &group.positions {
        shards.entry((position.stream.to_string(), position.shard)).or_default().position =
            Some(position.sequence);
    }
    for member in group.members.iter().filter(|_| group.protocol_type == consumer_protocol::CONSUMER) {
        for (stream, assigned) in consumer_protocol::assigned(&member.assignment).unwrap_or_default() {
            for shard in assigned {
                shards.entry((stream.clone(), shard)).or_default().member = Some(member.member.id.clone());
            }
        }
    }
    let streams: BTreeSet<Name> = shards.keys().filter_map(|(stream, _)| stream.parse().ok()).collect();
    for stream in streams {
        for status in admin.stream(&stream).await.map(|it| it.shard_status).unwrap_or_default() {
            shards.entry((stream.to_string(), status.shard)).or_default().end = Some(status.records);
        }
    }
    let rows = shards.into_iter().map(|((stream, shard), row)| {
        let lag = row.end.zip(row.position).map(|(end, position)| end.saturating_sub(position));
        ShardRow { stream, shard, lag, ..row }
    });
    let members = group.members.into_iter();
    let members = members.map(|it| MemberRow {
        id: it.member.id,
        instance: it.member.instance,
        client: it.client,
        host: it.host,
    });
    Ok(Shown {
        name,
        state: group.state,
        assignor: group.protocol,
        members: members.collect(),
        shards: rows.collect(),
    })
}

fn describe(group: &Shown) -> String {
    let number = |number: Option<u64>| output::list(number);
    let shards = group.shards.iter().map(|it| {
        [
            it.stream.clone(),
            it.shard.to_string(),
            number(it.position),
            number(it.end),
            number(it.lag),
            output::list(&it.member),
        ]
    });
    let members = group.members.iter().map(|it| [it.id.clone(), it.client.clone(), it.host.clone()]);
    let facts = output::table([["group".into(), group.name.clone()], ["state".into(), word(&group.state)]]);
    let shards = output::headed(["STREAM", "SHARD", "POSITION", "END", "LAG", "MEMBER"], shards);
    match group.members.len() {
        0 => format!("{facts}\n{shards}"),
        _ => format!("{facts}\n{shards}\n{}", output::headed(["MEMBER", "CLIENT", "HOST"], members)),
    }
}

async fn positions_at(
    admin: &AdminClient,
    group: &str,
    to: &Position,
    mut streams: Vec<Name>,
    shards: Option<Vec<u32>>,
) -> Result<Vec<GroupPosition>> {
    if let Some(time) = &to.assumed {
        tracing::info!("--to is taken as {time}");
    }
    if streams.is_empty() {
        let known = match call(admin, group, Describe).await {
            Err(error) if error.kind == GroupErrorKind::UnknownGroup => Vec::new(),
            described => described?.positions,
        };
        streams = known.into_iter().map(|position| position.stream).collect();
        ensure!(
            !streams.is_empty(),
            "group {group:?} has no positions in this cluster; name its streams with --stream"
        );
    }
    let mut positions = Vec::new();
    for name in BTreeSet::from_iter(streams) {
        let stream = admin.stream(&name).await?.definition;
        let reader = internal::stream_reader(&internal::client(admin), &stream).await?;
        for shard in shards.clone().unwrap_or_else(|| (0..stream.shards).collect()) {
            ensure!(
                shard < stream.shards,
                "stream {name} has no shard {shard}; use 0 to {}",
                stream.shards - 1
            );
            let sequence = reader.sequence_of(shard, to.start).await?;
            let kept = reader.fresh_extent(shard).await?;
            ensure!(
                (kept.start..=kept.end).contains(&sequence),
                "shard {shard} of stream {name} can go on with records {} to {}, and not with {sequence}; choose one of \
                 those, or name the shards that it is for with --shard",
                kept.start,
                kept.end
            );
            positions.push(GroupPosition::new(name.clone(), shard, sequence));
        }
    }
    Ok(positions)
}

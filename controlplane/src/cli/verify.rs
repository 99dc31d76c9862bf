//! `tailcast verify`.

use super::{
    offline,
    output::{self, Format},
    progress,
    runtime::runtime,
};
use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use indicatif::ProgressBar;
use serde::Serialize;
use std::path::{Path, PathBuf};
use tailcast_api::{AdminClient, Definition};
use tailcast_client::{ConsumerOptions, Record, Start, blocking::Client, internal};
use tailcast_config::units::size;
use tailcast_proto::Name;
use tailcast_store::Finding;

/// For one shard. More are only counted.
const MAX_PROBLEMS: usize = 100;

#[derive(Args)]
pub struct Verify {
    /// Compare this stream's records in each of its clusters with the source's. With --data, check only its files
    #[arg(required_unless_present = "data")]
    name: Option<Name>,
    /// Check every file of a data or storage directory. It needs no node, and changes nothing
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
    #[command(flatten)]
    format: Format,
}

pub fn run(admin: &AdminClient, Verify { name, data, format }: Verify) -> Result<()> {
    match (data, name) {
        (Some(data), name) => check_files(&data, name.as_ref(), format),
        (None, name) => compare_clusters(admin, &name.expect("clap requires it"), format),
    }
}

#[derive(Default, Serialize)]
struct Checked {
    stream: Option<String>,
    shard: u32,
    files: usize,
    bytes: u64,
    records: u64,
    damaged: u64,
    problems: Vec<String>,
    /// No damage: a node sets it aside when it starts.
    unfinished: Option<String>,
}

fn check_files(data: &Path, name: Option<&Name>, format: Format) -> Result<()> {
    let shards = offline::find(data, name)?;
    let mut all = Vec::new();
    let bar = progress::bytes(Some(shards.iter().map(offline::Shard::bytes).sum()), true);
    for shard in shards {
        let stream = shard.stream.as_ref().map(|(name, _)| name.clone());
        let mut checked = Checked {
            stream,
            shard: shard.number,
            files: shard.file_count(),
            bytes: shard.bytes(),
            ..Checked::default()
        };
        shard.read(|finding| {
            match finding {
                Finding::Record(..) => checked.records += 1,
                Finding::Progress(bytes) => bar.inc(bytes),
                Finding::Unfinished(text) => checked.unfinished = Some(text),
                Finding::Damage(text) => {
                    checked.damaged += 1;
                    checked.problems.extend((checked.problems.len() < MAX_PROBLEMS).then_some(text));
                }
            }
            Ok(())
        })?;
        all.push(checked);
    }
    drop(bar);
    output::print(format, &all, |all| describe_files(all))?;
    ensure!(
        all.iter().all(|checked| checked.damaged == 0),
        "some files are damaged; restore them from another cluster"
    );
    if data.join("catalog").is_dir() {
        tailcast_node::check_catalog(data)?;
    }
    Ok(())
}

fn describe_files(all: &[Checked]) -> String {
    let row = |checked: &Checked| {
        let result = if checked.damaged == 0 { "sound" } else { "damaged" }.into();
        [
            output::list(&checked.stream),
            checked.shard.to_string(),
            checked.files.to_string(),
            size(checked.bytes),
            checked.records.to_string(),
            result,
        ]
    };
    let header = ["STREAM", "SHARD", "FILES", "SIZE", "RECORDS", "RESULT"];
    let notes = all
        .iter()
        .flat_map(|checked| checked.problems.iter().chain(&checked.unfinished))
        .map(|note| [note.clone()]);
    output::headed(header, all.iter().map(row)) + &output::table(notes)
}

#[derive(Serialize)]
struct Compared {
    cluster: Name,
    records: u64,
    /// Records of the source that the cluster does not have yet.
    behind: u64,
    problem: Option<String>,
}

fn compare_clusters(admin: &AdminClient, name: &Name, format: Format) -> Result<()> {
    let (status, topology) =
        runtime()?.block_on(async { tokio::try_join!(admin.stream(name), admin.topology()) })?;
    let stream = status.definition;
    let bar = progress::count(None, true, "records");
    let client = |cluster: &Name| match topology.clusters.get(cluster) {
        Some(servers) => Ok(internal::blocking_client(&admin.to_cluster(cluster, servers)?)),
        None if topology.clusters.is_empty() => Ok(internal::blocking_client(admin)),
        None => bail!("cluster {cluster} is not in the topology"),
    };
    let mut all = Vec::new();
    let unreached = stream
        .to
        .iter()
        .filter(|cluster| **cluster != stream.source && !stream.tree.parents.contains_key(cluster));
    // Reading the source against itself checks its checksums.
    for cluster in [&stream.source].into_iter().chain(stream.tree.parents.keys()).chain(unreached) {
        let mut compared = Compared { cluster: cluster.clone(), records: 0, behind: 0, problem: None };
        let result = (|| {
            let clients = [client(&stream.source)?, client(cluster)?];
            (0..stream.shards).try_for_each(|shard| compare(&clients, &stream, shard, &mut compared, &bar))
        })();
        all.push(Compared { problem: result.err().map(|error| format!("{error:#}")), ..compared });
    }
    drop(bar);
    let row = |Compared { cluster, records, behind, problem }: &Compared| {
        [
            cluster.to_string(),
            records.to_string(),
            behind.to_string(),
            problem.clone().unwrap_or("the same".into()),
        ]
    };
    let header = ["CLUSTER", "COMPARED", "BEHIND", "RESULT"];
    output::print(format, &all, |all| output::headed(header, all.iter().map(row)))?;
    ensure!(
        all.iter().all(|compared| compared.problem.is_none()),
        "a cluster differs or cannot be read; if `tailcast tree {name}` shows it as diverged, `tailcast status` there \
         says how to settle that, and otherwise run `tailcast verify --data` there"
    );
    Ok(())
}

/// Compares the records that both clusters have of one shard.
fn compare(
    clients: &[Client; 2],
    stream: &Definition,
    shard: u32,
    compared: &mut Compared,
    bar: &ProgressBar,
) -> Result<()> {
    let options = ConsumerOptions::new().shards([shard]).follow(false).failover_after(None);
    let open = |client: &Client, start| client.consumer(stream.name.as_str(), options.clone().start(start));
    let extent = |client: &Client| internal::extent(&open(client, Start::End)?, shard);
    // The copy is asked first, since it is never ahead.
    let theirs = extent(&clients[1])?;
    let ours = extent(&clients[0]).context("in the source")?;
    ensure!(
        theirs.end <= ours.end,
        "it has {} records of shard {shard}, and the source only {}",
        theirs.end,
        ours.end
    );
    compared.behind += ours.end - theirs.end;
    let common = theirs.start.max(ours.start)..theirs.end;
    if common.is_empty() {
        return Ok(());
    }
    let [mut source, mut copy] = [
        open(&clients[0], Start::Sequence(common.start))?,
        open(&clients[1], Start::Sequence(common.start))?,
    ];
    for sequence in common {
        let records = source.next().context("in the source")?.zip(copy.next()?);
        ensure!(
            records.is_some_and(|(ours, theirs)| are_same(ours, theirs)),
            "record {sequence} of shard {shard} differs from the source's"
        );
        compared.records += 1;
        bar.inc(1);
    }
    Ok(())
}

fn are_same<'a>(ours: Record<'a>, theirs: Record<'a>) -> bool {
    let fields = |it: Record<'a>| (it.time, it.key, it.value, it.has_value(), it.timestamp());
    fields(ours) == fields(theirs) && ours.headers().eq(theirs.headers())
}

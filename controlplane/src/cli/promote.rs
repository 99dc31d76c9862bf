//! `tailcast stream promote` and `tailcast stream rebuild`.

use super::{output, tree};
use anyhow::{Result, bail, ensure};
use clap::Args;
use futures_util::{StreamExt, stream};
use std::io::{Write, stderr};
use tailcast_api::{AdminClient, Promoted, Promotion};
use tailcast_proto::Name;

/// Streams that are promoted at the same time.
const AT_ONCE: usize = 32;

#[derive(Args)]
pub struct Promote {
    #[arg(required_unless_present = "all_from")]
    name: Option<Name>,
    /// Promote every stream that has this source and a copy in the addressed cluster
    #[arg(long, value_name = "CLUSTER", conflicts_with = "name")]
    all_from: Option<Name>,
    /// Go ahead without the source, with the longest history that can be reached. Records that only the source had are lost
    #[arg(long)]
    force: bool,
}

#[derive(Args)]
pub struct Rebuild {
    name: Name,
    /// Copy only these shards again, whole
    #[arg(long, value_name = "N,...", value_delimiter = ',')]
    shard: Vec<u32>,
}

pub async fn promote(admin: &AdminClient, Promote { name, all_from, force }: Promote) -> Result<()> {
    let promotion = Promotion { force };
    let Some(source) = all_from else {
        let Some(name) = name else { bail!("name a stream, or use --all-from") };
        report(&admin.promote(&name, promotion).await?, force);
        return Ok(());
    };
    let names = copied_from(admin, &source).await?;
    let promote = |name| async move { (name, admin.promote(name, promotion).await) };
    let mut results = stream::iter(&names).map(promote).buffered(AT_ONCE);
    let mut failed = 0;
    while let Some((name, result)) = results.next().await {
        match result {
            Ok(promoted) => report(&promoted, force),
            Err(error) => {
                failed += 1;
                let _ = writeln!(stderr(), "stream {name}: {error}");
            }
        }
    }
    ensure!(failed == 0, "{failed} of {} streams were not promoted; the lines above say why", names.len());
    Ok(())
}

async fn copied_from(admin: &AdminClient, source: &Name) -> Result<Vec<Name>> {
    let streams = admin.streams().await?.into_iter().filter(|stream| stream.definition.source == *source);
    let (held, elsewhere): (Vec<_>, Vec<_>) = streams.partition(|stream| stream.health.is_some());
    for stream in elsewhere {
        let _ = writeln!(
            stderr(),
            "warning: stream {} has no copy in this cluster, and is left",
            stream.definition.name
        );
    }
    ensure!(
        !held.is_empty(),
        "this cluster has no copy of a stream whose source is {source}; see `tailcast stream list`"
    );
    Ok(held.into_iter().map(|stream| stream.definition.name).collect())
}

fn report(Promoted { stream, unreached }: &Promoted, is_forced: bool) {
    let _ = writeln!(stderr(), "cluster {} is the source of stream {}", stream.source, stream.name);
    if is_forced && !unreached.is_empty() {
        let _ = writeln!(
            stderr(),
            "warning: these clusters did not answer: {}. Records that only they have are no longer in the stream, and \
             they will set those aside when they return",
            output::list(unreached)
        );
        let reached = stream.holders().into_iter().filter(|cluster| !unreached.contains(cluster)).count();
        if reached < stream.min_copies as usize {
            let _ = writeln!(
                stderr(),
                "warning: each record needs {} copies, so producers fail until those clusters return or you run \
                 `tailcast stream update {} --min-copies {reached}`",
                stream.min_copies,
                stream.name
            );
        }
    } else {
        tree::warn(&stream.tree);
    }
}

pub async fn rebuild(admin: &AdminClient, Rebuild { name, shard }: Rebuild) -> Result<()> {
    admin.rebuild(&name, &tailcast_api::Rebuild { shards: shard }).await?;
    let _ = writeln!(
        stderr(),
        "stream {name} is being copied again; `tailcast stream show {name}` says how far that is, and where the old \
         records are set aside"
    );
    Ok(())
}

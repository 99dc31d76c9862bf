//! `tailcast repair`.

use super::offline::{self, Shard};
use crate::node::COMPANION;
use anyhow::{Context, Result, ensure};
use clap::Args;
use std::{io, path::PathBuf};
use tailcast_api::Caller;
use tailcast_client::{
    Via,
    internal::{self, Feed},
};
use tailcast_proto::{Name, Offset, ShardId};
use tailcast_store::mend;

#[derive(Args)]
pub struct Repair {
    /// A data or storage directory, or the directory of a stream or of a shard
    path: PathBuf,
    /// Only this stream
    #[arg(long)]
    stream: Option<Name>,
}

/// The other cluster, which is contacted only for a shard that is damaged.
struct Donor<'a> {
    caller: &'a Caller,
    shard: &'a Shard,
    feed: Option<Feed>,
}

impl Donor<'_> {
    async fn read(&mut self, from: Offset, out: &mut [u8]) -> Result<()> {
        let (name, id) =
            self.shard.stream.as_ref().context("its path does not say whose it is; move it back")?;
        let feed = match self.feed.take() {
            Some(feed) => feed,
            None => {
                let (name, cluster) =
                    (name.trim_end_matches(COMPANION).parse()?, self.caller.status().await?.cluster);
                Feed::open(&internal::client(self.caller), &name, (&cluster, *id), Via::Auto, None).await?
            }
        };
        let (feed, shard) = (self.feed.insert(feed), ShardId(self.shard.number));
        ensure!(shard.0 < feed.shards, "the stream has no shard {}; move the directory away", shard.0);
        let head = feed.fresh_head(shard).await?;
        ensure!(
            head.start.offset <= from && from + out.len() <= head.end(),
            "that cluster does not have the range; try another"
        );
        Ok(feed.read(shard, from, out).await?)
    }
}

pub fn run(caller: &Caller, Repair { path, stream }: Repair) -> Result<()> {
    let (runtime, mut replaced, mut failed) = (super::runtime()?, 0, 0);
    for shard in &offline::find(&path, stream.as_ref())? {
        let mut donor = Donor { caller, shard, feed: None };
        let mut fetch =
            |from, out: &mut [u8]| runtime.block_on(donor.read(from, out)).map_err(io::Error::other);
        for (path, name, next) in shard.files() {
            match mend(&path, name, next, &mut fetch) {
                Ok(frames) => replaced += frames,
                Err(error) => {
                    tracing::error!("cannot repair {}: {error}", path.display());
                    failed += 1;
                }
            }
        }
    }
    match replaced {
        0 if failed == 0 => eprintln!("no frame is damaged"),
        0 => {}
        _ => eprintln!(
            "replaced {replaced} frames; restart a node that still reports them, since it has cached the damage"
        ),
    }
    ensure!(failed == 0, "{failed} files are still damaged; name another cluster with --server");
    Ok(())
}

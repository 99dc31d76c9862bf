//! `tailcast repair`.

use super::{
    offline::{self, Shard},
    runtime::runtime,
};
use anyhow::{Context, Result, ensure};
use clap::Args;
use std::path::PathBuf;
use tailcast_api::AdminClient;
use tailcast_node::{COMPANION, Donor};
use tailcast_proto::{History, Name, ShardId, ShardKey};
use tailcast_store::{self as store, Damage, Scrub, Section};

const STEP_BYTES: u64 = 1 << 20;

#[derive(Args)]
pub struct Repair {
    /// A data or storage directory, or the directory of a stream or of a shard
    path: PathBuf,
    /// Only this stream
    #[arg(long)]
    stream: Option<Name>,
}

struct ShardRepair<'a> {
    admin: &'a AdminClient,
    shard: &'a Shard,
    sections: &'a [Section],
    /// The other cluster is contacted only for a shard that is damaged.
    donor: Option<Donor>,
    frames: u64,
}

impl ShardRepair<'_> {
    /// It goes on after damage that stays, and fails with the first.
    async fn repair_file(&mut self, section: &Section) -> Result<()> {
        let mut scrub = Scrub::new(section.clone());
        let mut result = Ok(());
        while !scrub.is_done() {
            scrub.step(STEP_BYTES)?;
            while let Some(damage) = scrub.poll_damage() {
                let donor = match self.donor.take() {
                    Some(donor) => donor,
                    None => self.open_donor().await.with_context(|| damage.to_string())?,
                };
                let repaired = self.repair(&donor, &damage).await;
                result =
                    result.and(repaired.with_context(|| format!("{damage}, and that cluster cannot help")));
                self.donor = Some(donor);
            }
        }
        result
    }

    async fn open_donor(&self) -> Result<Donor> {
        let (name, id) =
            self.shard.stream.as_ref().context("its path does not say whose it is; move it back")?;
        let key = ShardKey { stream: *id, shard: ShardId(self.shard.number) };
        let history =
            |section: &Section| Some(History { epochs: section.epochs()?, end: section.range().end });
        let ours = self.sections.iter().rev().find_map(history);
        Donor::open(self.admin, &name.trim_end_matches(COMPANION).parse()?, key, ours.as_ref()).await
    }

    async fn repair(&mut self, donor: &Donor, damage: &Damage) -> Result<()> {
        donor.check(damage).await?;
        let mut repair = store::Repair::new(damage);
        while let Some(range) = repair.wanted() {
            let before = repair.frames();
            let written = repair.write(&donor.read_some(range, repair.least_bytes()).await?);
            self.frames += repair.frames() - before;
            written.map_err(Donor::explain)?;
        }
        Ok(())
    }
}

pub fn run(admin: &AdminClient, Repair { path, stream }: Repair) -> Result<()> {
    let runtime = runtime()?;
    let mut replaced = 0;
    let mut failed = 0;
    for shard in &offline::find(&path, stream.as_ref())? {
        let sections = &shard.sections();
        let mut repair = ShardRepair { admin, shard, sections, donor: None, frames: 0 };
        for section in sections {
            if let Err(error) = runtime.block_on(repair.repair_file(section)) {
                tracing::error!("{error:#}");
                failed += 1;
            }
        }
        replaced += repair.frames;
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

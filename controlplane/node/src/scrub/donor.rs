//! Another cluster, as a source of the bytes that a repair needs.

use anyhow::{Context, Result, anyhow, ensure};
use std::ops::Range;
use tailcast_api::AdminClient;
use tailcast_client::internal::OwnerReader;
use tailcast_proto::{History, Mark, Name, Offset, ShardKey, frame::HEADER_BYTES};
use tailcast_store::{Damage, Unfit};

pub struct Donor {
    reader: OwnerReader,
    /// Its durable bytes.
    held: Range<Offset>,
    /// Where its history parts from ours, as far as the epochs tell.
    fork: Option<Mark>,
}

impl Donor {
    /// `ours` is the history of the damaged files, if that is known.
    pub async fn open(
        admin: &AdminClient,
        name: &Name,
        key: ShardKey,
        ours: Option<&History>,
    ) -> Result<Self> {
        let reader = OwnerReader::open(admin, name, key).await?;
        let theirs = if reader.owner().has_epochs { history(admin, &reader, key).await? } else { None };
        let head = reader.head().await?;
        let fork = ours.zip(theirs).and_then(|(ours, theirs)| ours.fork(&theirs));
        Ok(Self { reader, held: head.start.offset..head.durable_len, fork })
    }

    /// Fails unless its history is ours up to the end of the damage. An earlier release has left no epochs, so the
    /// frames on either side must be the same too.
    pub async fn check(&self, damage: &Damage) -> Result<()> {
        if let Some(fork) = self.fork.filter(|fork| fork.offset < damage.to) {
            return Err(anyhow!("it has another history from record {} on", fork.sequence.0));
        }
        for witness in &damage.witnesses {
            let range = witness.offset..witness.offset + HEADER_BYTES;
            if self.holds(&range) && self.fork.is_none_or(|fork| witness.offset < fork.offset) {
                let is_same = self.read(range).await? == witness.header;
                ensure!(
                    is_same,
                    "the records beside them are of another history there, or are damaged there too"
                );
            }
        }
        Ok(())
    }

    fn holds(&self, range: &Range<Offset>) -> bool {
        self.held.start <= range.start && range.end <= self.held.end
    }

    /// Gives less than `range` if its bytes end within that, but never less than `least`.
    pub async fn read_some(&self, range: Range<Offset>, least: usize) -> Result<Vec<u8>> {
        self.read(range.start..range.end.min(self.held.end).max(range.start + least)).await
    }

    async fn read(&self, range: Range<Offset>) -> Result<Vec<u8>> {
        ensure!(self.holds(&range), "it does not have the range");
        Ok(self.reader.read(range).await?)
    }

    /// Why its bytes were not taken.
    pub fn explain(unfit: Unfit) -> anyhow::Error {
        match unfit {
            Unfit::Damaged(at) => anyhow!("record {} is damaged there too", at.sequence.0),
            Unfit::Foreign => anyhow!("its records are of another history"),
            Unfit::Disk(error) => error.into(),
        }
    }
}

/// That of the very run and incarnation which `reader` reads.
async fn history(admin: &AdminClient, reader: &OwnerReader, key: ShardKey) -> Result<Option<History>> {
    let all = admin.history_of(&reader.access().stream).await?;
    let shard = all.shards.get(key.shard.index()).and_then(Option::as_ref).filter(|shard| {
        let owner = all.nodes.get(shard.owner.node).map(|node| node.instance);
        all.incarnation == reader.access().incarnation && owner == Some(reader.owner().instance)
    });
    Ok(shard.context("the shard has no owner there at present")?.history())
}

//! Where a shard's files are, and the cut that is made before they are opened.

use crate::work::StorageKind;
use std::{
    io,
    path::{Path, PathBuf},
};
use tailcast_api::Definition;
use tailcast_proto::ShardId;
use tailcast_store::{Cut, Medium};

#[derive(Clone, Debug)]
pub struct ShardDirectory {
    stream: PathBuf,
    shard: ShardId,
    storage: StorageKind,
    /// With the directory for what it sets aside.
    cut: Option<(tailcast_api::Cut, PathBuf)>,
}

impl ShardDirectory {
    /// `directory` is the stream's, and `aside` holds all that the cluster has set aside.
    pub fn new(
        directory: PathBuf,
        aside: &Path,
        stream: &Definition,
        shard: ShardId,
        storage: StorageKind,
    ) -> Self {
        let cut = stream.local.cuts.get(&shard.0).map(|cut| {
            let of_stream =
                aside.join(cut.incarnation.to_string()).join(directory.file_name().unwrap_or_default());
            (*cut, of_stream.join(shard.0.to_string()))
        });
        Self { stream: directory, shard, storage, cut }
    }

    pub fn path(&self) -> PathBuf {
        self.cut().map_or_else(|| self.stream.join(self.shard.0.to_string()), |cut| cut.directory())
    }

    pub(crate) fn storage(&self) -> StorageKind {
        self.storage
    }

    /// See [`Cut::run`].
    pub(crate) fn prepare(&self, medium: &mut dyn Medium, may_be_empty: bool, nonce: u64) -> io::Result<()> {
        self.cut().map_or(Ok(()), |cut| cut.run(medium, may_be_empty, nonce))
    }

    fn cut(&self) -> Option<Cut<'_>> {
        self.cut.as_ref().map(|(cut, aside)| Cut {
            stream: &self.stream,
            shard: self.shard,
            incarnation: cut.incarnation,
            is_shared: self.storage == StorageKind::Shared,
            aside_from: cut.aside_from,
            aside,
            floor: cut.floor,
        })
    }
}

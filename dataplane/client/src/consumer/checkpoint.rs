//! A consumer's place in each of its shards, and the file that keeps it.

use super::cursor::Skip;
use crate::{Error, ErrorKind};
use serde::{Deserialize, Serialize};
use std::{
    collections::BTreeMap,
    fs::{self, File},
    io::{self, Read, Write},
    path::Path,
};
use tailcast_api::Definition;
use tailcast_proto::{Mark, Name, Offset, Sequence, ShardId, StreamId, Time};

const FORMAT: u32 = 1;
const MAX_BYTES: u64 = 1 << 20;

/// A frame boundary, and what is still to be passed over after it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Place {
    offset: u64,
    sequence: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    skip: Option<SavedSkip>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum SavedSkip {
    EndingBy(u64),
    Before(u64),
    OlderThan(u64),
}

/// Where a consumer has got to. It is valid in every cluster, for one life of a stream.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Checkpoint {
    stream: Name,
    id: StreamId,
    shards: BTreeMap<u32, Place>,
}

#[derive(Serialize, Deserialize)]
struct Saved {
    format: u32,
    stream: Name,
    id: StreamId,
    shards: BTreeMap<u32, Place>,
    checksum: u32,
}

impl Checkpoint {
    /// It keeps what `earlier` says of other shards.
    pub(super) fn new(
        stream: &Definition,
        earlier: Option<&Self>,
        places: impl Iterator<Item = (ShardId, Mark, Skip)>,
    ) -> Self {
        let mut shards = earlier.map(|earlier| earlier.shards.clone()).unwrap_or_default();
        shards.extend(places.map(|(shard, Mark { offset, sequence }, skip)| {
            let skip = match skip {
                Skip::Nothing => None,
                Skip::EndingBy(offset) => Some(SavedSkip::EndingBy(offset.0)),
                Skip::Before(sequence) => Some(SavedSkip::Before(sequence.0)),
                Skip::OlderThan(time) => Some(SavedSkip::OlderThan(time.0)),
            };
            (shard.0, Place { offset: offset.0, sequence: sequence.0, skip })
        }));
        Self { stream: stream.name.clone(), id: stream.id, shards }
    }

    pub(super) fn place(&self, shard: ShardId) -> Option<(Mark, Skip)> {
        let Place { offset, sequence, skip } = *self.shards.get(&shard.0)?;
        let skip = skip.map_or(Skip::Nothing, |skip| match skip {
            SavedSkip::EndingBy(offset) => Skip::EndingBy(Offset(offset)),
            SavedSkip::Before(sequence) => Skip::Before(Sequence(sequence)),
            SavedSkip::OlderThan(time) => Skip::OlderThan(Time(time)),
        });
        Some((Mark { offset: Offset(offset).min(Offset::MAX), sequence: Sequence(sequence) }, skip))
    }

    pub(super) fn check(&self, stream: &Definition) -> Result<(), Error> {
        let (ours, theirs) = (&self.stream, &stream.name);
        let text = match (self.id == stream.id, ours == theirs) {
            (true, _) => return Ok(()),
            (_, true) => format!(
                "the checkpoint is of another stream {ours}, since one was deleted and created again; remove it to start afresh"
            ),
            (_, false) => {
                format!("the checkpoint is of stream {ours}, not {theirs}; keep one for each stream")
            }
        };
        Err(Error::new(ErrorKind::InvalidInput, text))
    }

    fn checksum(&self) -> u32 {
        crc32c::crc32c(&serde_json::to_vec(&(self.id, &self.shards)).unwrap_or_default())
    }

    /// Reads a file that `save` wrote. `None` if there is no such file.
    pub fn load(path: &Path) -> Result<Option<Self>, Error> {
        let (mut json, shown) = (Vec::new(), path.display());
        match File::open(path).and_then(|file| file.take(MAX_BYTES).read_to_end(&mut json)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            Err(error) => {
                return Err(Error::new(
                    ErrorKind::InvalidInput,
                    format!("cannot read the checkpoint {shown}: {error}"),
                ));
            }
            Ok(_) => {}
        }
        let damaged = || {
            let text = format!(
                "{shown} is damaged or is no checkpoint; restore it, or remove it and choose where to start"
            );
            Error::new(ErrorKind::Damaged, text)
        };
        let json: serde_json::Value =
            serde_json::from_slice(json.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&json))
                .map_err(|_| damaged())?;
        if let Some(format) = json["format"].as_u64().filter(|format| *format > FORMAT.into()) {
            return Err(Error::new(
                ErrorKind::Refused,
                format!("{shown} has format {format}; use a release that knows it"),
            ));
        }
        let Saved { stream, id, shards, checksum, .. } =
            serde_json::from_value(json).map_err(|_| damaged())?;
        let checkpoint = Self { stream, id, shards };
        if checkpoint.checksum() == checksum { Ok(Some(checkpoint)) } else { Err(damaged()) }
    }

    /// Replaces the file in one step, so that a crash leaves the old checkpoint or the new. It blocks.
    pub fn save(&self, path: &Path) -> Result<(), Error> {
        let Self { stream, id, shards } = self.clone();
        let (saved, temporary) = (
            Saved { format: FORMAT, stream, id, shards, checksum: self.checksum() },
            path.with_added_extension("new"),
        );
        let write = || {
            let mut file = File::create(&temporary)?;
            file.write_all(&[serde_json::to_vec(&saved)?, b"\n".into()].concat())?;
            file.sync_all()?;
            fs::rename(&temporary, path)?;
            File::open(std::path::absolute(path)?.parent().unwrap_or(path))?.sync_all()
        };
        write().map_err(|error| {
            Error::new(
                ErrorKind::InvalidInput,
                format!("cannot write the checkpoint {}: {error}", path.display()),
            )
        })
    }
}

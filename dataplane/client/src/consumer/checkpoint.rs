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
const MAX_BYTES: u64 = 256 << 20;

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

/// Where a consumer has got to in each of its streams. It is valid in every cluster, for one life of each.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Checkpoint {
    streams: BTreeMap<Name, (StreamId, BTreeMap<u32, Place>)>,
}

/// One line of the file.
#[derive(Serialize, Deserialize)]
struct Saved {
    format: u32,
    stream: Name,
    id: StreamId,
    shards: BTreeMap<u32, Place>,
    checksum: u32,
}

fn checksum(id: StreamId, shards: &BTreeMap<u32, Place>) -> u32 {
    tailcast_proto::checksum::of(&serde_json::to_vec(&(id, shards)).unwrap_or_default())
}

impl Checkpoint {
    pub(super) fn empty() -> Self {
        Self { streams: BTreeMap::new() }
    }

    /// It keeps what it says of other streams and shards.
    pub(super) fn set(&mut self, stream: &Definition, places: impl Iterator<Item = (ShardId, Mark, Skip)>) {
        let (_, shards) = self.streams.entry(stream.name.clone()).or_insert((stream.id, BTreeMap::new()));
        shards.extend(places.map(|(shard, Mark { offset, sequence }, skip)| {
            let skip = match skip {
                Skip::Nothing => None,
                Skip::EndingBy(offset) => Some(SavedSkip::EndingBy(offset.0)),
                Skip::Before(sequence) => Some(SavedSkip::Before(sequence.0)),
                Skip::OlderThan(time) => Some(SavedSkip::OlderThan(time.0)),
            };
            (shard.0, Place { offset: offset.0, sequence: sequence.0, skip })
        }));
    }

    pub(super) fn place(&self, stream: StreamId, shard: ShardId) -> Option<(Mark, Skip)> {
        let Place { offset, sequence, skip } =
            *self.streams.values().find(|(id, _)| *id == stream)?.1.get(&shard.0)?;
        let skip = skip.map_or(Skip::Nothing, |skip| match skip {
            SavedSkip::EndingBy(offset) => Skip::EndingBy(Offset(offset)),
            SavedSkip::Before(sequence) => Skip::Before(Sequence(sequence)),
            SavedSkip::OlderThan(time) => Skip::OlderThan(Time(time)),
        });
        Some((Mark { offset: Offset(offset).min(Offset::MAX), sequence: Sequence(sequence) }, skip))
    }

    /// Fails if it has nothing to do with `streams`.
    pub(super) fn check_names(&self, streams: &[&str]) -> Result<(), Error> {
        let ours: Vec<&str> = self.streams.keys().map(Name::as_str).collect();
        if ours.iter().any(|name| streams.contains(name)) {
            return Ok(());
        }
        let text = format!(
            "the checkpoint is of stream {}, not {}; keep one for each consumer",
            ours.join(", "),
            streams.join(", ")
        );
        Err(Error::new(ErrorKind::InvalidInput, text))
    }

    pub(super) fn check(&self, stream: &Definition) -> Result<(), Error> {
        if self.streams.get(&stream.name).is_none_or(|(id, _)| *id == stream.id) {
            return Ok(());
        }
        let text = format!(
            "the checkpoint is of another stream {}, since one was deleted and created again; remove it to start afresh",
            stream.name
        );
        Err(Error::new(ErrorKind::InvalidInput, text))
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
        let (json, mut streams) = (json.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&json), BTreeMap::new());
        for line in serde_json::Deserializer::from_slice(json).into_iter::<serde_json::Value>() {
            let line = line.map_err(|_| damaged())?;
            if let Some(format) = line["format"].as_u64().filter(|format| *format > FORMAT.into()) {
                return Err(Error::new(
                    ErrorKind::Refused,
                    format!("{shown} has format {format}; use a release that knows it"),
                ));
            }
            let saved: Saved = serde_json::from_value(line).map_err(|_| damaged())?;
            if checksum(saved.id, &saved.shards) != saved.checksum {
                return Err(damaged());
            }
            streams.insert(saved.stream, (saved.id, saved.shards));
        }
        if streams.is_empty() { Err(damaged()) } else { Ok(Some(Self { streams })) }
    }

    /// Replaces the file in one step, so that a crash leaves the old checkpoint or the new. It blocks.
    pub fn save(&self, path: &Path) -> Result<(), Error> {
        let temporary = path.with_added_extension("new");
        let write = || {
            let mut file = File::create(&temporary)?;
            for (stream, (id, shards)) in self.streams.clone() {
                let saved = Saved { format: FORMAT, stream, id, checksum: checksum(id, &shards), shards };
                file.write_all(&[serde_json::to_vec(&saved)?, b"\n".into()].concat())?;
            }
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

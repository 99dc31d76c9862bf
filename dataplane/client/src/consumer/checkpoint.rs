//! A consumer's place in each of its shards, and the text that keeps it.

use super::cursor::{Bookmark, Skip};
use crate::{Error, ErrorKind};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use std::{
    collections::BTreeMap,
    fmt,
    fs::{self, File},
    io::{self, Read, Write},
    path::Path,
    str::FromStr,
};
use tailcast_api::Definition;
use tailcast_proto::{Epoch, EpochId, History, Mark, Name, Offset, Sequence, ShardId, StreamId, Term, Time};

const FORMAT: u32 = 1;
const HISTORIES_FORMAT: u32 = 1;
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

/// Where a consumer has got to in each of its streams, and which history it has read. It is valid in every cluster,
/// until a stream is deleted or loses records that the consumer has read.
///
/// To commit it together with the effects of its records, store its text, which has a checksum and a version. That is
/// what `to_string` gives and `parse` takes, what it serializes as, and what [`save`](Self::save) writes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Checkpoint {
    streams: BTreeMap<Name, Stream>,
}

/// Where a [`Checkpoint`] stands in one shard.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Position<'a> {
    /// The name of the stream.
    pub stream: &'a str,
    /// The shard.
    pub shard: u32,
    /// The sequence of the next record. After a start at a time or at the end, the shard's first record may be a later one.
    pub sequence: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct Stream {
    id: StreamId,
    shards: BTreeMap<u32, Place>,
    /// Of the shards whose epochs are known.
    histories: BTreeMap<u32, History>,
}

/// One line of the file.
#[derive(Serialize, Deserialize)]
struct Saved {
    format: u32,
    stream: Name,
    id: StreamId,
    shards: BTreeMap<u32, Place>,
    checksum: u32,
    /// It has its own format and checksum, so that earlier releases can pass over it.
    #[serde(skip_serializing_if = "Option::is_none")]
    histories: Option<SavedHistories>,
}

#[derive(Serialize, Deserialize)]
struct SavedHistories {
    format: u32,
    shards: BTreeMap<u32, SavedHistory>,
    checksum: u32,
}

#[derive(Serialize, Deserialize)]
struct SavedHistory {
    end: Offset,
    /// The id, the first offset and sequence, and the term's two numbers.
    epochs: Vec<(EpochId, Offset, Sequence, u32, u32)>,
}

impl From<&History> for SavedHistory {
    fn from(history: &History) -> Self {
        let row =
            |&Epoch { id, start, term }| (id, start.offset, start.sequence, term.generation, term.tie_break);
        Self { end: history.end, epochs: history.epochs.as_slice().iter().map(row).collect() }
    }
}

impl From<SavedHistory> for History {
    fn from(saved: SavedHistory) -> Self {
        let epoch = |(id, offset, sequence, generation, tie_break)| Epoch {
            id,
            start: Mark { offset, sequence },
            term: Term { generation, tie_break },
        };
        Self { end: saved.end, epochs: saved.epochs.into_iter().map(epoch).collect() }
    }
}

fn checksum(id: StreamId, shards: &impl Serialize) -> u32 {
    tailcast_proto::checksum::of(&serde_json::to_vec(&(id, shards)).unwrap_or_default())
}

impl Saved {
    fn of(name: &Name, Stream { id, shards, histories }: &Stream) -> Self {
        let histories = (!histories.is_empty()).then(|| {
            let shards = histories.iter().map(|(shard, history)| (*shard, history.into())).collect();
            SavedHistories { format: HISTORIES_FORMAT, checksum: checksum(*id, &shards), shards }
        });
        let checksum = checksum(*id, shards);
        Self { format: FORMAT, stream: name.clone(), id: *id, shards: shards.clone(), checksum, histories }
    }

    /// `None` if it fails a checksum.
    fn check(self) -> Option<(Name, Stream)> {
        let Self { id, shards, .. } = self;
        let is_sound = checksum(id, &shards) == self.checksum
            && self.histories.as_ref().is_none_or(|saved| checksum(id, &saved.shards) == saved.checksum);
        let histories = self.histories.into_iter().flat_map(|saved| saved.shards);
        let histories = histories.map(|(shard, saved)| (shard, saved.into())).collect();
        is_sound.then_some((self.stream, Stream { id, shards, histories }))
    }
}

impl Checkpoint {
    pub(super) fn empty() -> Self {
        Self { streams: BTreeMap::new() }
    }

    /// It keeps what it says of other streams and shards.
    pub(super) fn set(&mut self, stream: &Definition, bookmarks: impl Iterator<Item = Bookmark>) {
        let empty = Stream { id: stream.id, shards: BTreeMap::new(), histories: BTreeMap::new() };
        let Stream { shards, histories, .. } = self.streams.entry(stream.name.clone()).or_insert(empty);
        for Bookmark { shard, mark, skip, history } in bookmarks {
            let skip = match skip {
                Skip::Nothing => None,
                Skip::EndingBy(offset) => Some(SavedSkip::EndingBy(offset.0)),
                Skip::Before(sequence) => Some(SavedSkip::Before(sequence.0)),
                Skip::OlderThan(time) => Some(SavedSkip::OlderThan(time.0)),
            };
            shards.insert(shard.0, Place { offset: mark.offset.0, sequence: mark.sequence.0, skip });
            match history {
                Some(history) => histories.insert(shard.0, history),
                None => histories.remove(&shard.0),
            };
        }
    }

    pub(super) fn forget(&mut self, stream: &str, shard: u32) {
        for (_, stream) in self.streams.iter_mut().filter(|(name, _)| name.as_str() == stream) {
            stream.shards.remove(&shard);
            stream.histories.remove(&shard);
        }
    }

    /// Takes the places of `other` wherever that has one.
    pub(super) fn overlay(&mut self, other: Self) {
        for (name, theirs) in other.streams {
            match self.streams.get_mut(&name).filter(|ours| ours.id == theirs.id) {
                Some(ours) => {
                    ours.histories.retain(|shard, _| !theirs.shards.contains_key(shard));
                    ours.histories.extend(theirs.histories);
                    ours.shards.extend(theirs.shards);
                }
                None => drop(self.streams.insert(name, theirs)),
            }
        }
    }

    /// Its place in each shard, in the order of the streams' names and then of the shards.
    pub fn positions(&self) -> impl Iterator<Item = Position<'_>> {
        self.streams.iter().flat_map(|(name, stream)| {
            stream.shards.iter().map(|(shard, place)| {
                let sequence = match place.skip {
                    Some(SavedSkip::Before(wanted)) => wanted.max(place.sequence),
                    _ => place.sequence,
                };
                Position { stream: name.as_str(), shard: *shard, sequence }
            })
        })
    }

    pub(super) fn bookmark(&self, stream: StreamId, shard: ShardId) -> Option<Bookmark> {
        let stream = self.streams.values().find(|known| known.id == stream)?;
        let Place { offset, sequence, skip } = *stream.shards.get(&shard.0)?;
        let skip = skip.map_or(Skip::Nothing, |skip| match skip {
            SavedSkip::EndingBy(offset) => Skip::EndingBy(Offset(offset)),
            SavedSkip::Before(sequence) => Skip::Before(Sequence(sequence)),
            SavedSkip::OlderThan(time) => Skip::OlderThan(Time(time)),
        });
        let mark = Mark { offset: Offset(offset).min(Offset::MAX), sequence: Sequence(sequence) };
        Some(Bookmark { shard, mark, skip, history: stream.histories.get(&shard.0).cloned() })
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
        if self.streams.get(&stream.name).is_none_or(|known| known.id == stream.id) {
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
        let mut json = Vec::new();
        let shown = path.display();
        match File::open(path).and_then(|file| file.take(MAX_BYTES).read_to_end(&mut json)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(error) => {
                let text = format!("cannot read the checkpoint {shown}: {error}");
                Err(Error::new(ErrorKind::InvalidInput, text).with_source(error))
            }
            Ok(_) => Self::decode(&json, &shown).map(Some),
        }
    }

    /// `shown` says where the text is from.
    fn decode(json: &[u8], shown: &dyn fmt::Display) -> Result<Self, Error> {
        let damaged = || {
            let text = format!(
                "{shown} is damaged or is no checkpoint; restore it, or remove it and choose where to start"
            );
            Error::new(ErrorKind::Damaged, text)
        };
        let json = json.strip_prefix(b"\xef\xbb\xbf").unwrap_or(json);
        let mut streams = BTreeMap::new();
        for line in serde_json::Deserializer::from_slice(json).into_iter::<serde_json::Value>() {
            let line = line.map_err(|error| damaged().with_source(error))?;
            let newer = |part: &serde_json::Value, known: u32| {
                part["format"].as_u64().filter(|format| *format > known.into())
            };
            if let Some(format) = newer(&line, FORMAT).or(newer(&line["histories"], HISTORIES_FORMAT)) {
                return Err(Error::new(
                    ErrorKind::Refused,
                    format!("{shown} has format {format}; use a release that knows it"),
                ));
            }
            let (name, stream) =
                serde_json::from_value(line).ok().and_then(Saved::check).ok_or_else(damaged)?;
            streams.insert(name, stream);
        }
        if streams.is_empty() { Err(damaged()) } else { Ok(Self { streams }) }
    }

    /// Replaces the file in one step, so that a crash leaves the old checkpoint or the new. It blocks.
    pub fn save(&self, path: &Path) -> Result<(), Error> {
        let temporary = path.with_added_extension("new");
        let write = || {
            let mut file = File::create(&temporary)?;
            file.write_all(self.to_string().as_bytes())?;
            file.sync_all()?;
            fs::rename(&temporary, path)?;
            File::open(std::path::absolute(path)?.parent().unwrap_or(path))?.sync_all()
        };
        write().map_err(|error| {
            Error::new(
                ErrorKind::InvalidInput,
                format!("cannot write the checkpoint {}: {error}", path.display()),
            )
            .with_source(error)
        })
    }
}

/// One line of JSON for each stream.
impl fmt::Display for Checkpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.streams.iter().try_for_each(|(name, stream)| {
            writeln!(f, "{}", serde_json::to_string(&Saved::of(name, stream)).map_err(|_| fmt::Error)?)
        })
    }
}

impl FromStr for Checkpoint {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        if text.len() as u64 > MAX_BYTES {
            let text = format!("a checkpoint has {MAX_BYTES} bytes at most; give the text of one");
            return Err(Error::new(ErrorKind::InvalidInput, text));
        }
        Self::decode(text.as_bytes(), &"the text")
    }
}

impl Serialize for Checkpoint {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Checkpoint {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
    }
}

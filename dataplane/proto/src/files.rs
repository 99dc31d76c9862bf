//! Plain files as the records of a stream's first shard.
//!
//! A file's bytes from its creation or truncation on are one **generation**. A generation keeps its id when rotation
//! renames the file, and the generations of a **log**, one after the other, are all that was written under that name.

use crate::Malformed;
use bytes::{Buf, BufMut};
use serde::{Deserialize, Serialize};
use std::path::{Component, Path};

/// Begins every record, and ends with the version.
const MAGIC: [u8; 4] = *b"tcf\x01";
const DATA: u8 = 1;
const LISTING: u8 = 2;
const LOSS: u8 = 3;

/// The checksums of the first and of the last bytes that have been shipped, by which a generation is known again.
pub type Fingerprint = [u32; 2];

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Generation {
    pub id: u64,
    /// The file's path in the directory when it was first seen, and now, unless it is gone.
    pub origin: String,
    pub path: Option<String>,
    /// Whether its bytes belong to a log. Those of a copy or an archive are there already.
    pub is_logged: bool,
    pub inode: u64,
    pub len: u64,
    #[serde(rename = "print")]
    pub fingerprint: Fingerprint,
    /// When its inode was made, where the file system says. That tells a reused inode from the same one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub created_ns: Option<u64>,
    /// When it was last written, which a move to another file system keeps.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub modified_ns: Option<u64>,
    /// It has just left `path`, and was shipped to its end. Mirrors keep it there in case it comes back.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_missing: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event<'a> {
    /// More of a generation. `log` is empty if it belongs to none. `fingerprint` covers these bytes too.
    Data {
        generation: u64,
        offset: u64,
        fingerprint: Fingerprint,
        log: &'a str,
        origin: &'a str,
        bytes: &'a [u8],
    },
    /// Every generation that the shipper knows, oldest first.
    Listing(Vec<Generation>),
    /// Bytes of a log may have gone before they were shipped.
    Loss { log: &'a str, text: &'a str },
}

fn put_text(out: &mut Vec<u8>, text: &str) {
    out.put_u16_le(text.len() as u16);
    out.put_slice(text.as_bytes());
}

fn get_text<'a>(bytes: &mut &'a [u8]) -> Result<&'a str, Malformed> {
    let len = bytes.try_get_u16_le()?.into();
    str::from_utf8(bytes.split_off(..len).ok_or(Malformed)?).map_err(|_| Malformed)
}

/// Whether a path stays inside the directory that it is joined to.
fn is_inside(path: &str) -> bool {
    !path.is_empty() && Path::new(path).components().all(|part| matches!(part, Component::Normal(_)))
}

impl<'a> Event<'a> {
    pub fn encode(&self) -> Vec<u8> {
        let mut out = MAGIC.to_vec();
        match self {
            Self::Data { generation, offset, fingerprint, log, origin, bytes } => {
                out.put_u8(DATA);
                [generation, offset].into_iter().for_each(|word| out.put_u64_le(*word));
                fingerprint.iter().for_each(|checksum| out.put_u32_le(*checksum));
                [log, origin].into_iter().for_each(|text| put_text(&mut out, text));
                out.put_slice(bytes);
            }
            Self::Listing(generations) => {
                out.put_u8(LISTING);
                out.extend(serde_json::to_vec(generations).unwrap_or_default());
            }
            Self::Loss { log, text } => {
                out.put_u8(LOSS);
                [log, text].into_iter().for_each(|text| put_text(&mut out, text));
            }
        }
        out
    }

    pub fn decode(record: &'a [u8]) -> Result<Self, Malformed> {
        let fields = &mut record.strip_prefix(&MAGIC).ok_or(Malformed)?;
        match fields.try_get_u8()? {
            DATA => Ok(Self::Data {
                generation: fields.try_get_u64_le()?,
                offset: crate::Offset::get(fields)?.0,
                fingerprint: [fields.try_get_u32_le()?, fields.try_get_u32_le()?],
                log: get_text(fields)?,
                origin: get_text(fields)?,
                bytes: fields,
            }),
            LISTING => {
                let generations: Vec<Generation> = serde_json::from_slice(fields).map_err(|_| Malformed)?;
                let is_sound = |generation: &Generation| {
                    generation.len <= crate::Offset::MAX.0
                        && generation.path.iter().chain([&generation.origin]).all(|path| is_inside(path))
                };
                generations.iter().all(is_sound).then_some(Self::Listing(generations)).ok_or(Malformed)
            }
            LOSS => Ok(Self::Loss { log: get_text(fields)?, text: get_text(fields)? }),
            _ => Err(Malformed),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_released_listing_keeps_its_bytes() {
        let json = br#"[{"id":1,"origin":"a","path":null,"is_logged":true,"inode":2,"len":3,"print":[4,5]}]"#;
        let record = [&b"tcf\x01\x02"[..], json].concat();
        assert_eq!(Event::decode(&record).unwrap().encode(), record);
    }

    #[test]
    fn a_listing_whose_paths_leave_the_directory_is_refused() {
        for (path, is_taken) in
            [("a/b c.log", true), ("../a", false), ("/etc/a", false), ("a/../../b", false), ("", false)]
        {
            let generation =
                Generation { origin: "a".into(), path: Some(path.into()), ..Generation::default() };
            let listing = Event::Listing(vec![generation]);
            assert_eq!(Event::decode(&listing.encode()).ok(), is_taken.then_some(listing), "{path}");
        }
    }
}

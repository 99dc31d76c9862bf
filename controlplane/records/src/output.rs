//! Writing records to standard output.

use crate::{
    format::{ABSENT, Format},
    stdout::{self, failed},
};
use anyhow::Result;
use base64::{Engine, engine::general_purpose::STANDARD};
use serde::Serialize;
use std::{
    borrow::Cow,
    fs::File,
    io::{self, BufWriter, Write},
    time::SystemTime,
};
use tailcast_client::{Headers, Record};

/// Without a value it deletes its key, if it has one.
#[derive(Default)]
pub struct Outgoing<'a> {
    /// Only if there are several.
    pub stream: Option<&'a str>,
    pub shard: u32,
    /// Those of a table have no sequence and time.
    pub stamp: Option<(u64, SystemTime)>,
    pub key: Option<&'a [u8]>,
    pub value: Option<&'a [u8]>,
    pub timestamp: Option<SystemTime>,
    pub headers: Headers<'a>,
}

impl<'a> From<Record<'a>> for Outgoing<'a> {
    fn from(record: Record<'a>) -> Self {
        let stamp = Some((record.sequence, record.time));
        Self {
            stream: None,
            shard: record.shard,
            stamp,
            key: record.key,
            value: record.has_value().then_some(record.value),
            timestamp: record.timestamp(),
            headers: record.headers(),
        }
    }
}

#[derive(Serialize)]
struct Line<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    stream: Option<&'a str>,
    shard: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    sequence: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    time: Option<String>,
    key: Option<Cow<'a, str>>,
    value: Option<Cow<'a, str>>,
    /// `base64` if the key or the value is not UTF-8. Both are then encoded.
    #[serde(skip_serializing_if = "Option::is_none")]
    encoding: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    timestamp: Option<String>,
    /// A list, since names may repeat and their order counts.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    headers: Vec<Header<'a>>,
}

/// It has an encoding of its own, so that a binary header leaves the key and the value readable.
#[derive(Serialize)]
struct Header<'a> {
    name: &'a str,
    value: Option<Cow<'a, str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    encoding: Option<&'static str>,
}

impl<'a> From<(&'a str, Option<&'a [u8]>)> for Header<'a> {
    fn from((name, value): (&'a str, Option<&'a [u8]>)) -> Self {
        match value.map(str::from_utf8).transpose() {
            Ok(text) => Self { name, value: text.map(Cow::from), encoding: None },
            Err(_) => Self {
                name,
                value: value.map(|bytes| STANDARD.encode(bytes).into()),
                encoding: Some("base64"),
            },
        }
    }
}

fn rfc3339(time: SystemTime) -> String {
    humantime::format_rfc3339_nanos(time).to_string()
}

pub struct Output {
    out: BufWriter<File>,
    format: Format,
    has_warned: bool,
}

impl Output {
    pub fn new(format: Format) -> Result<Self> {
        Ok(Self { out: BufWriter::with_capacity(1 << 16, stdout::unbuffered()?), format, has_warned: false })
    }

    pub fn write(&mut self, record: &Outgoing<'_>) -> Result<()> {
        self.encode(record).map_err(failed)
    }

    pub fn flush(&mut self) -> Result<()> {
        self.out.flush().map_err(failed)
    }

    fn encode<'a>(
        &mut self,
        &Outgoing { stream, shard, stamp, key, value, timestamp, ref headers }: &Outgoing<'a>,
    ) -> io::Result<()> {
        match self.format {
            Format::Raw => self.out.write_all(value.unwrap_or_default())?,
            Format::Json => {
                let is_text = key.into_iter().chain(value).all(|bytes| str::from_utf8(bytes).is_ok());
                let text = |bytes: &'a [u8]| {
                    if is_text { String::from_utf8_lossy(bytes) } else { STANDARD.encode(bytes).into() }
                };
                let (sequence, time) = stamp.map(|(sequence, time)| (sequence, rfc3339(time))).unzip();
                let key = key.map(text);
                let value = value.map(text);
                let encoding = (!is_text).then_some("base64");
                let timestamp = timestamp.map(rfc3339);
                let headers = headers.clone().map(Header::from).collect();
                serde_json::to_writer(
                    &mut self.out,
                    &Line { stream, shard, sequence, time, key, value, encoding, timestamp, headers },
                )?;
            }
            Format::Binary => {
                // This format is used to copy and to save streams, where a silent loss would be found too late.
                if !self.has_warned && (timestamp.is_some() || headers.clone().next().is_some()) {
                    self.has_warned = true;
                    tracing::warn!(
                        "the binary format leaves out the records' timestamps and headers; to keep them, use --format json"
                    );
                }
                let [key_len, value_len] =
                    [key, value].map(|bytes| bytes.map_or(ABSENT, |bytes| bytes.len() as u32));
                self.out.write_all([shard, key_len, value_len].map(u32::to_le_bytes).as_flattened())?;
                return key.into_iter().chain(value).try_for_each(|bytes| self.out.write_all(bytes));
            }
        }
        self.out.write_all(b"\n")
    }
}

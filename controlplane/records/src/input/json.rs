//! Records as `consume --format json` writes them.

use super::{
    attributes::{self, Encoding},
    record::{EMPTY, Incoming},
    source::{BYTE_ORDER_MARK, Source, quoted},
};
use anyhow::{Context, Result, bail, ensure};
use base64::{Engine, engine::general_purpose::STANDARD};
use serde::{Deserialize, Deserializer, de::IgnoredAny};
use serde_json::value::RawValue;
use std::{collections::BTreeMap, fmt};
use tailcast_client::MAX_RECORD_BYTES;

/// JSON may write a byte as six.
const MAX_LINE_BYTES: usize = 6 * MAX_RECORD_BYTES + 4096;

/// The input may be JSON documents of the user's own.
#[derive(Debug)]
pub struct NotARecord(pub(super) String);

impl fmt::Display for NotARecord {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for NotARecord {}

#[derive(Deserialize)]
struct Line {
    shard: Option<u32>,
    #[serde(default, deserialize_with = "present")]
    key: Option<Option<String>>,
    /// It may be null, but a line without it is a mistake and no deletion.
    #[serde(deserialize_with = "Option::deserialize")]
    value: Option<String>,
    /// Of the key and the value. Each header has its own.
    encoding: Option<Encoding>,
    timestamp: Option<Box<RawValue>>,
    headers: Option<Box<RawValue>>,
    /// These three describe the stream that the record was read from.
    stream: Option<IgnoredAny>,
    sequence: Option<IgnoredAny>,
    time: Option<IgnoredAny>,
    #[serde(flatten)]
    others: BTreeMap<String, IgnoredAny>,
}

/// Tells a field that is null from one that is absent.
fn present<'a, D: Deserializer<'a>>(field: D) -> Result<Option<Option<String>>, D::Error> {
    Option::deserialize(field).map(Some)
}

/// Serde's own line and column count from the start of what it was given.
pub(super) fn cause(error: &serde_json::Error) -> String {
    let text = error.to_string();
    text.rsplit_once(" at line ").map_or(&*text, |(cause, _)| cause).chars().take(200).collect()
}

/// Blank lines are passed over.
pub(super) fn read(source: &mut Source) -> Result<Option<Incoming>> {
    let Line { shard, key, value, encoding, timestamp, headers, sequence, time, others, stream } = loop {
        let Some(line) = source.line(MAX_LINE_BYTES)? else { return Ok(None) };
        match line.strip_prefix(BYTE_ORDER_MARK).unwrap_or(&line).trim_ascii() {
            [] => {}
            [0x1a] if source.peek()?.is_empty() => {}
            json => break parse(json)?,
        }
    };
    // A time or a stream without the sequence that `consume` adds is a field of the user's own.
    let own = [("time", time), ("stream", stream)]
        .into_iter()
        .filter(|(_, field)| field.is_some() && sequence.is_none());
    for field in others.keys().map(String::as_str).chain(own.map(|(name, _)| name)) {
        let remedy = match field.to_ascii_lowercase().as_str() {
            known @ ("key" | "shard" | "encoding" | "timestamp" | "headers") => {
                format!("write it as {known:?}")
            }
            _ => "to keep every field, send the lines whole with `produce --format documents`".into(),
        };
        source.warn(&format!("has the field {}, which is left out of its record; {remedy}", quoted(field)));
    }
    let bytes = |text: String| match encoding {
        Some(Encoding::Base64) => STANDARD.decode(text).context("has a key or a value that is not base64"),
        None => Ok(text.into_bytes()),
    };
    if timestamp.as_deref().is_some_and(attributes::looks_like_seconds) {
        source.warn("has a timestamp in early 1970, since a number counts milliseconds; if it is in seconds, multiply it by 1000");
    }
    let timestamp = attribute("timestamp", timestamp.as_deref().map(attributes::timestamp), source);
    let headers =
        attribute("headers", headers.as_deref().map(attributes::headers), source).unwrap_or_default();
    // A null value alone is more often a deletion whose key was forgotten than a record that has nothing.
    ensure!(key.is_some() || value.is_some() || timestamp.is_some() || !headers.is_empty(), EMPTY);
    let key = key.flatten().map(bytes).transpose()?;
    Ok(Some(Incoming { shard, key, value: value.map(bytes).transpose()?, timestamp, headers }))
}

/// The first release left these fields out with a warning, so one that cannot be read is still no error.
fn attribute<T>(field: &str, parsed: Option<Result<T>>, source: &mut Source) -> Option<T> {
    let warn = |error: &anyhow::Error| {
        source.warn_as(field, &format!("{error}. The record is sent without its {field}"))
    };
    parsed?.inspect_err(warn).ok()
}

fn parse(json: &[u8]) -> Result<Line> {
    let Ok(text) = str::from_utf8(json) else {
        bail!("is not in UTF-8; convert the input, for instance with `iconv -f windows-1252 -t UTF-8`")
    };
    serde_json::from_str(text).map_err(|error| {
        let text = format!(
            r#"is not like {{"key": "k", "value": "v"}} ({}, at column {})"#,
            cause(&error),
            error.column()
        );
        let is_json = error.is_data() || error.is_eof();
        if is_json { NotARecord(text).into() } else { anyhow::Error::msg(text) }
    })
}

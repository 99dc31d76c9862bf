//! Records as `consume --format json` writes them.

use super::{
    record::Incoming,
    source::{BYTE_ORDER_MARK, Source, quoted},
};
use anyhow::{Context, Result, bail};
use base64::{Engine, engine::general_purpose::STANDARD};
use serde::{Deserialize, de::IgnoredAny};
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
    key: Option<String>,
    /// It may be null, but a line without it is a mistake and no deletion.
    #[serde(deserialize_with = "Option::deserialize")]
    value: Option<String>,
    encoding: Option<Encoding>,
    /// These three describe the stream that the record was read from.
    stream: Option<IgnoredAny>,
    sequence: Option<IgnoredAny>,
    time: Option<IgnoredAny>,
    #[serde(flatten)]
    others: BTreeMap<String, IgnoredAny>,
}

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum Encoding {
    Base64,
}

/// Serde's own line and column count from the start of what it was given.
pub(super) fn cause(error: &serde_json::Error) -> String {
    let text = error.to_string();
    text.rsplit_once(" at line ").map_or(&*text, |(cause, _)| cause).chars().take(200).collect()
}

/// Blank lines are passed over.
pub(super) fn read(source: &mut Source) -> Result<Option<Incoming>> {
    let Line { shard, key, value, encoding, sequence, time, others, stream } = loop {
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
            known @ ("key" | "shard" | "encoding") => format!("write it as {known:?}"),
            _ => "to keep every field, send the lines whole with `produce --format documents`".into(),
        };
        source.warn(&format!("has the field {}, which is left out of its record; {remedy}", quoted(field)));
    }
    let bytes = |text: String| match encoding {
        Some(Encoding::Base64) => STANDARD.decode(text).context("has a key or a value that is not base64"),
        None => Ok(text.into_bytes()),
    };
    Ok(Some(Incoming { shard, key: key.map(bytes).transpose()?, value: value.map(bytes).transpose()? }))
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

//! JSON objects, each of which is a value: one a line, one after the other, or in an array.

use super::{
    json::cause,
    record::{Incoming, TOO_LARGE},
    source::{BYTE_ORDER_MARK, Source, listed, quoted},
};
use anyhow::{Context, Result, bail, ensure};
use serde::Deserialize;
use serde_json::value::RawValue;
use std::{collections::BTreeMap, io::Read};
use tailcast_client::MAX_RECORD_BYTES;

pub(super) struct Documents {
    key_field: Option<String>,
    is_in_array: bool,
}

impl Documents {
    pub fn new(key_field: Option<String>) -> Self {
        Self { key_field, is_in_array: false }
    }

    pub fn read(&mut self, source: &mut Source) -> Result<Option<Incoming>> {
        if !self.find_object(source)? {
            return Ok(None);
        }
        let mut bytes = source.reader().take(MAX_RECORD_BYTES as u64);
        let parsed = Box::<RawValue>::deserialize(&mut serde_json::Deserializer::from_reader(&mut bytes));
        let document = match parsed {
            Ok(document) => document,
            Err(_) if bytes.limit() == 0 => bail!(TOO_LARGE),
            Err(error) if error.is_io() => bail!("cannot be read: {}", cause(&error)),
            Err(error) if error.is_eof() => bail!("begins a document that is cut short; check what wrote it"),
            Err(error) if cause(&error).contains("unicode code point") => {
                bail!(
                    "begins a document that is not in UTF-8; name its encoding, such as --encoding windows-1252"
                )
            }
            Err(error) => {
                source.blame_later(error.line().saturating_sub(1));
                bail!("is not valid JSON ({}); correct it", cause(&error))
            }
        };
        source.finish(document.get().bytes().filter(|byte| *byte == b'\n').count());
        let key = self.key_field.as_deref().map(|field| key(&document, field)).transpose()?;
        let value = String::from(Box::<str>::from(document)).into_bytes();
        Ok(Some(Incoming { key: key.map(String::into_bytes), value: Some(value), ..Incoming::default() }))
    }

    /// Passes over what lies between two objects. Returns whether there is another.
    fn find_object(&mut self, source: &mut Source) -> Result<bool> {
        while source.begin("line")? {
            let len = match source.peek()? {
                [b'{', ..] => return Ok(true),
                [b'\n', ..] => {
                    source.finish(1);
                    1
                }
                [b' ' | b'\t' | b'\r' | b',' | 0x1a, ..] => 1,
                [bracket @ (b'[' | b']'), ..] if (*bracket == b']') == self.is_in_array => {
                    self.is_in_array = !self.is_in_array;
                    1
                }
                next if next.starts_with(BYTE_ORDER_MARK) => BYTE_ORDER_MARK.len(),
                _ => bail!(
                    "has something other than a JSON object; correct it, or send each line as it is with --format raw"
                ),
            };
            source.consume(len);
        }
        ensure!(!self.is_in_array, "ends inside an array; check what wrote it");
        Ok(false)
    }
}

/// A string's text, or a number or a truth value as it is written. Dots in `path` lead into inner objects.
fn key(document: &RawValue, path: &str) -> Result<String> {
    let mut object = document;
    let mut rest = path;
    let field = loop {
        let fields: BTreeMap<String, &RawValue> = serde_json::from_str(object.get()).unwrap_or_default();
        if let Some(field) = fields.get(rest) {
            break field.get();
        }
        let inner = rest.split_once('.').and_then(|(name, rest)| Some((*fields.get(name)?, rest)));
        (object, rest) = inner.with_context(|| match listed(fields.keys()) {
            _ if fields.is_empty() && object.get().starts_with('[') => format!(
                "has no field {}, since a key cannot come from a list; choose another key, or make each element a document",
                quoted(path)
            ),
            _ if fields.is_empty() => format!("has no field {}; add it", quoted(path)),
            others => format!("has no field {}; add it, or choose the key among {others}", quoted(path)),
        })?;
    };
    match field.as_bytes().first() {
        Some(b'"') => serde_json::from_str(field).context("has a key that is no valid text"),
        Some(b'{' | b'[' | b'n') => {
            bail!("has no text or number in its field {}; give it one, or choose another key", quoted(path))
        }
        _ => Ok(field.into()),
    }
}

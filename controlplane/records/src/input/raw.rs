//! Lines, each of which is a value, or a key and a value.

use super::{
    record::Incoming,
    source::{BYTE_ORDER_MARK, Source},
};
use anyhow::{Context, Result};
use std::str::FromStr;
use tailcast_client::MAX_RECORD_BYTES;

/// What ends the key at the start of a line.
#[derive(Clone)]
pub struct Separator {
    text: String,
    /// The character that the text stands for if it is an escape, which shells pass on as it is typed.
    escaped: Option<char>,
}

impl FromStr for Separator {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let escaped = match text {
            "" => return Err("give it one character or more"),
            r"\t" => Some('\t'),
            r"\0" => Some('\0'),
            _ => (text.strip_prefix(r"\x").filter(|digits| digits.len() == 2))
                .and_then(|digits| u8::from_str_radix(digits, 16).ok())
                .filter(u8::is_ascii)
                .map(char::from),
        };
        Ok(Self { text: text.into(), escaped })
    }
}

impl Separator {
    /// A blank line has neither a key nor a value.
    fn finds_nothing_in(&self, line: &[u8]) -> bool {
        line.trim_ascii().is_empty()
            && find(line, &self.text).is_none()
            && self.escaped.is_none_or(|character| !line.contains(&(character as u8)))
    }
}

fn find(line: &[u8], text: &str) -> Option<usize> {
    line.windows(text.len()).position(|window| window == text.as_bytes())
}

pub(super) struct Lines {
    separator: Option<Separator>,
}

impl Lines {
    pub fn new(separator: Option<Separator>) -> Self {
        Self { separator }
    }

    pub fn read(&mut self, source: &mut Source) -> Result<Option<Incoming>> {
        let most = MAX_RECORD_BYTES + self.separator.as_ref().map_or(0, |separator| separator.text.len());
        let mut line = loop {
            let Some(line) = source.line(most)? else { return Ok(None) };
            if !self.separator.as_ref().is_some_and(|separator| separator.finds_nothing_in(&line)) {
                break line;
            }
        };
        let Some(Separator { text, escaped }) = &mut self.separator else {
            return Ok(Some(Incoming { value: Some(line), ..Incoming::default() }));
        };
        // The first line shows whether the escape or its own characters were meant.
        if let Some(character) = escaped.take().map(String::from)
            && (find(&line, &character).is_some() || find(&line, text).is_none())
        {
            *text = character;
        }
        if source.number() == 1 && line.starts_with(BYTE_ORDER_MARK) {
            source.warn("begins with a byte-order mark, which is left out of its key");
            line.drain(..BYTE_ORDER_MARK.len());
        }
        let at = find(&line, text).with_context(|| format!("has no {text:?} after its key; add one"))?;
        let value = line.split_off(at + text.len());
        line.truncate(at);
        if line.starts_with(BYTE_ORDER_MARK) {
            source.warn("has an invisible byte-order mark in its key, as joined files do; take it out");
        } else if line.starts_with(b" ") || line.ends_with(b" ") {
            source.warn("has a space at an end of its key, which counts as part of the key");
        }
        if source.number() == 1 && value.ends_with(b"\r") {
            source.warn(r"ends with a carriage return, which stays in its value; to drop those, pipe the input through `tr -d '\r'`");
        }
        Ok(Some(Incoming { key: Some(line), value: Some(value), ..Incoming::default() }))
    }
}

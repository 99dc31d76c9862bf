//! The bytes of an input, the place in them, and its warnings.

use super::{record::TOO_LARGE, text::Decoded};
use anyhow::{Context, Result, ensure};
use encoding_rs::Encoding;
use std::{
    collections::HashSet,
    io::{self, BufRead, BufReader, Read},
};

pub(super) const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";
const BUFFER_BYTES: usize = 1 << 18;
const MAX_WARNINGS: usize = 20;

pub(super) struct Source {
    reader: BufReader<Box<dyn Read + Send>>,
    label: String,
    /// `line` or `record`.
    unit: &'static str,
    /// The one at which the last record began.
    number: u64,
    /// How many have been read to their end.
    finished: u64,
    warned: HashSet<String>,
}

impl Source {
    pub fn new(reader: Box<dyn Read + Send>, label: String) -> Self {
        let reader = BufReader::with_capacity(BUFFER_BYTES, reader);
        Self { reader, label, unit: "line", number: 0, finished: 0, warned: HashSet::new() }
    }

    pub fn decode(&mut self, encoding: &'static Encoding) {
        let reader = std::mem::replace(&mut self.reader, BufReader::with_capacity(0, Box::new(io::empty())));
        self.reader = BufReader::with_capacity(BUFFER_BYTES, Box::new(Decoded::new(reader, encoding)));
    }

    pub fn label(&self) -> &str {
        &self.label
    }

    pub fn number(&self) -> u64 {
        self.number
    }

    pub fn place(&self) -> String {
        format!("{} {} of {}", self.unit, self.number, self.label)
    }

    /// Warns of the present place, unless an earlier one had the same fault.
    pub fn warn(&mut self, fault: &str) {
        self.warn_as(fault, fault);
    }

    /// The same for faults of one `kind` whose texts differ.
    pub fn warn_as(&mut self, kind: &str, fault: &str) {
        if self.warned.len() < MAX_WARNINGS && !self.warned.contains(kind) {
            self.warned.insert(kind.into());
            tracing::warn!("{} {fault}", self.place());
        }
    }

    /// The bytes that have arrived, which are none only at the end.
    pub fn peek(&mut self) -> io::Result<&[u8]> {
        self.reader.fill_buf()
    }

    pub fn consume(&mut self, len: usize) {
        self.reader.consume(len);
    }

    pub fn reader(&mut self) -> &mut impl BufRead {
        &mut self.reader
    }

    /// A record begins here. Returns whether there are bytes for one.
    pub fn begin(&mut self, unit: &'static str) -> Result<bool> {
        self.unit = unit;
        self.number = self.finished + 1;
        Ok(!self.peek().context("cannot be read")?.is_empty())
    }

    pub fn finish(&mut self, units: usize) {
        self.finished += units as u64;
    }

    /// Points messages at a later line of the record.
    pub fn blame_later(&mut self, lines: usize) {
        self.number += lines as u64;
    }

    /// The next line, without its newline.
    pub fn line(&mut self, most: usize) -> Result<Option<Vec<u8>>> {
        if !self.begin("line")? {
            return Ok(None);
        }
        let mut line = Vec::new();
        (&mut self.reader).take(most as u64 + 1).read_until(b'\n', &mut line).context("cannot be read")?;
        line.pop_if(|last| *last == b'\n');
        ensure!(line.len() <= most, TOO_LARGE);
        self.finish(1);
        Ok(Some(line))
    }
}

/// A user's text, fit for a message.
pub(super) fn quoted(text: &str) -> String {
    let start: String = text.chars().take(60).collect();
    format!("{start:?}{}", if start.len() < text.len() { "..." } else { "" })
}

/// The first of some names, fit for a message.
pub(super) fn listed<'a>(names: impl IntoIterator<Item = &'a String>) -> String {
    let mut names: Vec<String> = names.into_iter().take(21).map(|name| quoted(name)).collect();
    if let Some(last) = names.get_mut(20) {
        *last = "and more".into();
    }
    if names.is_empty() { "none".into() } else { names.join(", ") }
}

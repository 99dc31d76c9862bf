//! Rows under a header. Each becomes a JSON object with the text of its fields, under the names of their columns.

use super::{
    record::{Incoming, TOO_LARGE},
    source::{BYTE_ORDER_MARK, Source, listed, quoted},
};
use anyhow::{Context, Result, bail, ensure};
use csv_core::{ReadFieldResult, ReaderBuilder};
use std::collections::HashSet;
use tailcast_client::MAX_RECORD_BYTES;

const DELIMITERS: [u8; 4] = *b",;\t|";
const MAX_COLUMNS: usize = 1 << 16;

#[derive(Clone, Default)]
pub struct CsvLayout {
    pub key_column: Option<String>,
    /// Otherwise the header shows it.
    pub delimiter: Option<u8>,
    /// The lines before it are left out.
    pub header_line: Option<u64>,
}

struct Header {
    line: u64,
    /// Some may be empty.
    names: Vec<String>,
    key: Option<usize>,
}

pub(super) struct Rows {
    layout: CsvLayout,
    parser: csv_core::Reader,
    delimiter: u8,
    header: Option<Header>,
    /// The last byte was a carriage return, so a line feed now begins no new line.
    is_after_return: bool,
}

impl Rows {
    pub fn new(layout: CsvLayout) -> Self {
        Self {
            layout,
            parser: csv_core::Reader::new(),
            delimiter: b',',
            header: None,
            is_after_return: false,
        }
    }

    pub fn read(&mut self, source: &mut Source) -> Result<Option<Incoming>> {
        if self.header.is_none() {
            self.header = self.read_header(source)?;
        }
        match (self.filled_row(source)?, &self.header) {
            (Some(row), Some(header)) => header.record(&row, source).map(Some),
            _ => Ok(None),
        }
    }

    fn read_header(&mut self, source: &mut Source) -> Result<Option<Header>> {
        if source.begin("line")? && source.peek()?.starts_with(BYTE_ORDER_MARK) {
            source.consume(BYTE_ORDER_MARK.len());
        }
        // Excel's own way to name the delimiter.
        let mut declared = None;
        if let [b's' | b'S', b'e' | b'E', b'p' | b'P', b'=', delimiter, b'\r' | b'\n', ..] = source.peek()? {
            declared = Some(*delimiter);
            source.consume("sep=,".len());
        }
        let first_line = self.layout.header_line.unwrap_or(1);
        while self.skip_line_ends(source)? && source.number() < first_line {
            let bytes = source.peek()?;
            let len = bytes.iter().take_while(|byte| !is_line_end(**byte)).count();
            source.consume(len);
            self.is_after_return = false;
        }
        self.delimiter = self.layout.delimiter.or(declared).unwrap_or(sniff_delimiter(source.peek()?));
        self.parser = ReaderBuilder::new().delimiter(self.delimiter).build();
        let Some(row) = self.filled_row(source)? else {
            ensure!(
                self.layout.header_line.is_none(),
                "is its end, so it has no header; correct --header-line"
            );
            return Ok(None);
        };
        Header::new(row, &self.layout, source).map(Some)
    }

    /// Returns whether there is another line.
    fn skip_line_ends(&mut self, source: &mut Source) -> Result<bool> {
        while source.begin("line")? {
            let byte = source.peek()?[0];
            if !is_line_end(byte) {
                return Ok(true);
            }
            self.count_lines(&[byte], source);
            source.consume(1);
        }
        Ok(false)
    }

    fn count_lines(&mut self, bytes: &[u8], source: &mut Source) {
        for byte in bytes {
            source.finish(usize::from(*byte == b'\r' || (*byte == b'\n' && !self.is_after_return)));
            self.is_after_return = *byte == b'\r';
        }
    }

    /// The next row that holds anything.
    fn filled_row(&mut self, source: &mut Source) -> Result<Option<Vec<String>>> {
        while self.skip_line_ends(source)? {
            let row = self.row(source)?;
            if !row.iter().all(|field| matches!(field.trim_ascii(), [] | [0x1a])) {
                return Ok(Some(decode(row, source)));
            }
        }
        Ok(None)
    }

    fn row(&mut self, source: &mut Source) -> Result<Vec<Vec<u8>>> {
        let mut fields = Vec::new();
        let mut field = Vec::new();
        let mut written = Vec::new();
        let mut field_at = 0;
        let mut text = [0; 1024];
        loop {
            let bytes = source.peek().context("cannot be read")?;
            // A last row may lack its newline. If one does not end it, a quote is still open.
            let is_end = bytes.is_empty();
            let input = if is_end { b"\n" } else { bytes };
            let (result, read, len) = self.parser.read_field(input, &mut text);
            field.extend_from_slice(&text[..len]);
            written.extend_from_slice(&input[..read]);
            source.consume(if is_end { 0 } else { read });
            ensure!(written.len() <= MAX_RECORD_BYTES, "{TOO_LARGE}, or close its quote");
            ensure!(fields.len() < MAX_COLUMNS, "has over {MAX_COLUMNS} fields; check --delimiter");
            let ReadFieldResult::Field { record_end } = result else {
                ensure!(
                    !is_end,
                    "opens a quote that is never closed; close it, or write a quote within a field as two"
                );
                continue;
            };
            let as_written =
                written[field_at..].split_last().map_or(&[][..], |(_, before)| before).trim_ascii();
            ensure!(
                written.get(field_at) != Some(&b'"') || is_quoted_whole(as_written),
                "has text after a closing quote; put the whole field in quotes, and write each quote within it as two"
            );
            field_at = written.len();
            fields.push(std::mem::take(&mut field));
            if record_end {
                self.count_lines(&written, source);
                return Ok(fields);
            }
        }
    }
}

fn is_line_end(byte: u8) -> bool {
    matches!(byte, b'\r' | b'\n')
}

/// Whether a field is in quotes, and has only pairs of them within. The parser would drop any other without a word.
fn is_quoted_whole(field: &[u8]) -> bool {
    let within = field.strip_prefix(b"\"").and_then(|rest| rest.strip_suffix(b"\""));
    within
        .is_some_and(|within| within.split(|byte| *byte != b'"').all(|quotes| quotes.len().is_multiple_of(2)))
}

/// The one that the first line has most often outside quotes. A comma is also common within a name, so it loses a tie.
fn sniff_delimiter(start: &[u8]) -> u8 {
    let unquoted =
        || start.split(|byte| *byte == b'"').step_by(2).flatten().take_while(|byte| !is_line_end(**byte));
    let counts =
        DELIMITERS.map(|delimiter| (unquoted().filter(|byte| **byte == delimiter).count(), delimiter));
    counts
        .into_iter()
        .filter(|(count, _)| *count > 0)
        .max_by_key(|(count, _)| *count)
        .map_or(b',', |(_, most)| most)
}

fn decode(row: Vec<Vec<u8>>, source: &mut Source) -> Vec<String> {
    if row.iter().all(|field| str::from_utf8(field).is_ok()) {
        return row.into_iter().flat_map(String::from_utf8).collect();
    }
    source.warn("is not in UTF-8, so such rows are read as Windows-1252; if that is wrong, name the encoding with --encoding");
    row.iter()
        .map(|field| encoding_rs::WINDOWS_1252.decode_without_bom_handling(field).0.into_owned())
        .collect()
}

impl Header {
    fn new(row: Vec<String>, layout: &CsvLayout, source: &mut Source) -> Result<Self> {
        const TITLE: &str = "if the header is on a later line, name that with --header-line";
        let names: Vec<String> = row.iter().map(|name| name.trim().into()).collect();
        let named = || names.iter().filter(|name| !name.is_empty());
        ensure!(
            layout.header_line.is_some() || names.len() < 3 || named().count() > 1,
            "looks like a title, as it names one column of {}; {TITLE}",
            names.len()
        );
        let mut seen = HashSet::new();
        if let Some(name) = named().find(|name| !seen.insert(*name)) {
            bail!("has two columns {}; rename one, or add a header if this line is none", quoted(name));
        }
        if named().any(|name| name.parse::<f64>().is_ok_and(f64::is_finite)) {
            source.warn("is taken as the header and is not sent, though it has a number; if it is a row, add a header above it");
        }
        if row.len() > 1 && row[1..].iter().all(|name| name.starts_with(' ')) {
            source.warn("has a space after each delimiter; in the rows, such spaces stay in the fields");
        }
        let find = |wanted: &str| {
            let loose = |name: &String| name.to_lowercase() == wanted.trim().to_lowercase();
            let at = names.iter().position(|name| name == wanted).or_else(|| names.iter().position(loose));
            at.with_context(|| {
                format!(
                    "has no column {}; choose the key among {}, or {TITLE}",
                    quoted(wanted),
                    listed(named())
                )
            })
        };
        let key = layout.key_column.as_deref().map(find).transpose()?;
        Ok(Self { line: source.number(), names, key })
    }

    fn record(&self, row: &[String], source: &mut Source) -> Result<Incoming> {
        let Self { line, names, key } = self;
        ensure!(
            row.iter().skip(names.len()).all(|field| field.is_empty()),
            "has {} fields, and the header on line {line} has {}; put quotes around a field that holds the delimiter, \
             or correct --delimiter or --header-line",
            row.len(),
            names.len()
        );
        if names.iter().skip(row.len()).any(|name| !name.is_empty()) {
            source.warn("has fewer fields than the header, so its record lacks the last columns");
        } else if names
            .iter()
            .zip(row)
            .all(|(name, field)| name == field.trim_start_matches('\u{feff}').trim())
        {
            source.warn("repeats the header, as joined files do, and is sent as a record");
        }
        let key = key.map(|at| {
            let key = row.get(at).filter(|key| !key.trim().is_empty());
            key.with_context(|| {
                format!("has nothing in its column {}; give it a key, or remove it", quoted(&names[at]))
            })
        });
        let key = key.transpose()?;
        if key.is_some_and(|key| key.trim() != key) {
            source.warn("has a space at an end of its key, which counts as part of the key");
        }
        let mut value = vec![b'{'];
        for (at, (name, field)) in names.iter().zip(row).enumerate() {
            if name.is_empty() && field.is_empty() {
                continue;
            }
            if value.len() > 1 {
                value.push(b',');
            }
            match name.is_empty() {
                true => serde_json::to_writer(&mut value, &format!("column {}", at + 1))?,
                false => serde_json::to_writer(&mut value, name)?,
            }
            value.push(b':');
            serde_json::to_writer(&mut value, field)?;
        }
        value.push(b'}');
        Ok(Incoming { key: key.map(|key| key.as_bytes().into()), value: Some(value), ..Incoming::default() })
    }
}

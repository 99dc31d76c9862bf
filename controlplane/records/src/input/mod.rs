//! Reading records from bytes that a user wrote. Whatever is changed or left out is warned of.

mod attributes;
mod binary;
mod csv;
mod documents;
mod json;
mod raw;
mod record;
mod sniff;
mod source;
mod text;

pub use csv::CsvLayout;
pub use encoding_rs::Encoding;
pub use json::NotARecord;
pub use raw::Separator;
pub use record::{Header, Incoming};
pub use text::parse_encoding;

use crate::Format;
use anyhow::{Context, Result, bail};
use source::Source;
use std::io::Read;

/// How the input is cut into records.
#[derive(Clone)]
pub enum Layout {
    /// Each line is a value, or a key, the separator and a value.
    Raw(Option<Separator>),
    Json,
    Binary,
    /// Each JSON object is a value, and this field of it is the key.
    Documents(Option<String>),
    Csv(CsvLayout),
}

impl From<Format> for Layout {
    fn from(format: Format) -> Self {
        match format {
            Format::Raw => Self::Raw(None),
            Format::Json => Self::Json,
            Format::Binary => Self::Binary,
        }
    }
}

enum Parser {
    Raw(raw::Lines),
    Json,
    Binary,
    Documents(documents::Documents),
    Csv(Box<csv::Rows>),
}

pub struct Input {
    source: Source,
    parser: Parser,
    encoding: Option<&'static Encoding>,
    has_begun: bool,
}

impl Input {
    /// `label` names the input in messages. With an `encoding`, its text is converted to UTF-8.
    pub fn new(
        reader: Box<dyn Read + Send>,
        label: String,
        layout: Layout,
        encoding: Option<&'static Encoding>,
    ) -> Self {
        let parser = match layout {
            Layout::Raw(separator) => Parser::Raw(raw::Lines::new(separator)),
            Layout::Json => Parser::Json,
            Layout::Binary => Parser::Binary,
            Layout::Documents(key) => Parser::Documents(documents::Documents::new(key)),
            Layout::Csv(layout) => Parser::Csv(csv::Rows::new(layout).into()),
        };
        Self { source: Source::new(reader, label), parser, encoding, has_begun: false }
    }

    /// Where the last record came from.
    pub fn place(&self) -> String {
        self.source.place()
    }

    pub fn read(&mut self) -> Result<Option<Incoming>> {
        if !std::mem::replace(&mut self.has_begun, true) {
            self.begin()?;
        }
        let source = &mut self.source;
        let record = match &mut self.parser {
            Parser::Raw(lines) => lines.read(source),
            Parser::Json => json::read(source),
            Parser::Binary => binary::read(source),
            Parser::Documents(documents) => documents.read(source),
            Parser::Csv(rows) => rows.read(source),
        };
        record.and_then(|record| record.map(Incoming::checked).transpose()).map_err(|error| {
            let text = format!("{} {error:#}", self.place());
            if error.is::<NotARecord>() { NotARecord(text).into() } else { anyhow::Error::msg(text) }
        })
    }

    /// Finds out from its first bytes what the input is.
    fn begin(&mut self) -> Result<()> {
        let label = self.source.label().to_owned();
        let start = self.source.peek().with_context(|| format!("cannot read {label}"))?;
        let is_raw = matches!(self.parser, Parser::Raw(_));
        let is_binary = matches!(self.parser, Parser::Binary);
        match sniff::container(start) {
            Some(what) if is_raw => {
                tracing::warn!("{label} {what}. As it is, its bytes are cut into records at each newline")
            }
            Some(what) => bail!("{label} {what}"),
            None => {}
        }
        let utf16 = sniff::utf16(start).filter(|_| !is_binary);
        if let Some((_, name)) = utf16.filter(|_| is_raw && self.encoding.is_none()) {
            bail!(
                "{label} is UTF-16 text, whose characters would be cut apart at newline bytes; convert it with \
                 `iconv -f {name} -t UTF-8`"
            );
        }
        if is_raw && sniff::container(start).is_none() && self.encoding.is_none() {
            sniff::not_lines(start).inspect(|what| tracing::warn!("{label} {what}"));
        }
        let marked = Encoding::for_bom(start).filter(|_| !is_raw && !is_binary).map(|(encoding, _)| encoding);
        match self.encoding.or(marked).or(utf16.map(|(encoding, _)| encoding)) {
            // The parsers of text pass over this mark, and check the rest themselves.
            Some(encoding) if encoding == encoding_rs::UTF_8 && self.encoding.is_none() => {}
            Some(encoding) => self.source.decode(encoding),
            None => {}
        }
        Ok(())
    }
}

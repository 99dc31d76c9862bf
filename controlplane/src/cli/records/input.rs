//! Reading records from a file or from standard input.

use super::{ABSENT, Format};
use crate::cli::progress;
use anyhow::{Context, Result, anyhow, bail, ensure};
use base64::{Engine, engine::general_purpose::STANDARD};
use serde::Deserialize;
use std::{
    fs::File,
    io::{self, BufRead, BufReader, Read},
    path::Path,
};
use tailcast_client::{MAX_KEY_BYTES, MAX_RECORD_BYTES};

/// JSON may write a byte as six.
const MAX_JSON_BYTES: usize = 6 * MAX_RECORD_BYTES + 4096;

/// Without a value it deletes its key.
#[derive(Default)]
pub struct Incoming {
    pub shard: Option<u32>,
    pub key: Option<Vec<u8>>,
    pub value: Option<Vec<u8>>,
}

/// Other fields, such as the sequence, are ignored.
#[derive(Deserialize)]
struct Line {
    shard: Option<u32>,
    key: Option<String>,
    /// It may be null, but a line without it is a mistake and no deletion.
    #[serde(deserialize_with = "Option::deserialize")]
    value: Option<String>,
    encoding: Option<Encoding>,
}

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum Encoding {
    Base64,
}

pub struct Input {
    reader: BufReader<Box<dyn Read + Send>>,
    label: String,
    format: Format,
    separator: Option<String>,
    /// Lines, or in `binary` records, that have been begun.
    number: u64,
}

impl Input {
    /// `separator` ends the key at the start of each raw line.
    pub fn open(path: Option<&Path>, format: Format, separator: Option<String>) -> Result<Self> {
        let (reader, label): (Box<dyn Read + Send>, _) = match path.filter(|path| path.as_os_str() != "-") {
            Some(path) => {
                let file = File::open(path).with_context(|| format!("cannot open {}", path.display()))?;
                let len = file.metadata().ok().filter(|found| found.is_file()).map(|found| found.len());
                (Box::new(progress::bytes(len, len.is_some()).wrap_read(file)), path.display().to_string())
            }
            None => (Box::new(io::stdin()), "standard input".into()),
        };
        Ok(Self::new(reader, label, format, separator))
    }

    pub fn new(
        reader: Box<dyn Read + Send>,
        label: String,
        format: Format,
        separator: Option<String>,
    ) -> Self {
        Self { reader: BufReader::with_capacity(1 << 18, reader), label, format, separator, number: 0 }
    }

    /// Where the last record came from.
    pub fn place(&self) -> String {
        format!(
            "{} {} of {}",
            if self.format == Format::Binary { "record" } else { "line" },
            self.number,
            self.label
        )
    }

    pub fn next(&mut self) -> Result<Option<Incoming>> {
        let start = self.reader.fill_buf().with_context(|| format!("cannot read {}", self.label))?;
        if start.is_empty() {
            return Ok(None);
        }
        ensure!(
            self.number > 0 || self.format == Format::Binary || !is_utf16_text(start),
            "{} is UTF-16 text, whose characters would be cut apart at newline bytes; convert it with `iconv -f UTF-16 -t UTF-8`",
            self.label
        );
        self.number += 1;
        let record = match self.format {
            Format::Raw => self.raw().map(Some),
            Format::Json => self.json(),
            Format::Binary => self.binary().map(Some),
        };
        record
            .and_then(|record| record.map(check).transpose())
            .map_err(|error| anyhow!("{} {error:#}", self.place()))
    }

    fn line(&mut self, most: usize) -> Result<Vec<u8>> {
        let mut line = Vec::new();
        (&mut self.reader).take(most as u64 + 1).read_until(b'\n', &mut line).context("cannot be read")?;
        line.pop_if(|last| *last == b'\n');
        ensure!(line.len() <= most, TOO_LARGE);
        Ok(line)
    }

    fn raw(&mut self) -> Result<Incoming> {
        let mut line = self.line(MAX_RECORD_BYTES + self.separator.as_ref().map_or(0, String::len))?;
        let Some(separator) = &self.separator else {
            return Ok(Incoming { value: Some(line), ..Incoming::default() });
        };
        let at = line.windows(separator.len()).position(|window| window == separator.as_bytes());
        let at = at.with_context(|| format!("has no {separator:?} after its key; add one"))?;
        let value = line.split_off(at + separator.len());
        line.truncate(at);
        Ok(Incoming { shard: None, key: Some(line), value: Some(value) })
    }

    /// Blank lines are passed over.
    fn json(&mut self) -> Result<Option<Incoming>> {
        let Line { shard, key, value, encoding } = loop {
            let line = self.line(MAX_JSON_BYTES)?;
            match line.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&line).trim_ascii() {
                [] | [0x1a] if self.reader.fill_buf()?.is_empty() => return Ok(None),
                [] => self.number += 1,
                json => {
                    break serde_json::from_slice(json).map_err(|error| {
                        anyhow!(r#"is not like {{"key": "k", "value": "v"}} in UTF-8 ({error})"#)
                    })?;
                }
            }
        };
        let bytes = |text: String| match encoding {
            Some(Encoding::Base64) => {
                STANDARD.decode(text).context("has a key or a value that is not base64")
            }
            None => Ok(text.into_bytes()),
        };
        Ok(Some(Incoming { shard, key: key.map(bytes).transpose()?, value: value.map(bytes).transpose()? }))
    }

    fn binary(&mut self) -> Result<Incoming> {
        let (mut header, cut) = ([[0; 4]; 3], "is cut short; check what wrote it");
        self.reader.read_exact(header.as_flattened_mut()).context(cut)?;
        let [shard, key, value] =
            header.map(|word| Some(u32::from_le_bytes(word)).filter(|word| *word != ABSENT));
        let mut read = |len: u32| {
            ensure!(
                len as usize <= MAX_RECORD_BYTES,
                "claims {len} bytes, which is over the limit of 32 MiB; check that it is in the binary format"
            );
            let mut bytes = vec![0; len as usize];
            self.reader.read_exact(&mut bytes).context(cut).map(|()| bytes)
        };
        Ok(Incoming { shard, key: key.map(&mut read).transpose()?, value: value.map(&mut read).transpose()? })
    }
}

const TOO_LARGE: &str = "is over the record limit of 32 MiB; split it";

fn check(record: Incoming) -> Result<Incoming> {
    match [&record.key, &record.value].map(|bytes| bytes.as_ref().map(Vec::len)) {
        [None, None] => bail!("has neither a key nor a value; give it a value, or the key to delete"),
        [Some(key), _] if key > MAX_KEY_BYTES => bail!("has a key of over {MAX_KEY_BYTES} bytes; shorten it"),
        [key, value] if key.unwrap_or(0) + value.unwrap_or(0) > MAX_RECORD_BYTES => bail!(TOO_LARGE),
        _ => Ok(record),
    }
}

/// A byte-order mark alone could be binary data, so this also looks for a newline in that encoding. Without a mark,
/// the first line must be of several characters, each a printable one and a zero.
fn is_utf16_text(start: &[u8]) -> bool {
    [u16::from_le_bytes, u16::from_be_bytes].into_iter().any(|unit| {
        let units = || start.as_chunks().0.iter().map(|pair| unit(*pair));
        let Some(len) = units().position(|unit| unit == u16::from(b'\n')) else { return false };
        units().next() == Some(0xfeff)
            || (len >= 4 && units().take(len).all(|unit| matches!(unit, 9 | 13 | 32..256)))
    })
}

//! The flags that say how `produce` cuts its input into records.

use clap::{Args, ValueEnum};
use tailcast_records::{CsvLayout, Encoding, Layout, Separator, parse_encoding};

#[derive(Args)]
pub struct LayoutFlags {
    /// What `consume` writes as json or binary is read back with its keys and shards [default: raw, or what another flag implies]
    #[arg(long)]
    format: Option<InputFormat>,
    /// Each line is a key, this text, and the value. \t is a tab
    #[arg(long, value_name = "TEXT", conflicts_with_all = ["format", "key_field", "key_column", "delimiter", "header_line"])]
    key_separator: Option<Separator>,
    /// Send JSON documents whole, with this field as the key. Dots lead into inner objects
    #[arg(long, value_name = "NAME", conflicts_with = "key_column")]
    key_field: Option<String>,
    /// Send the rows of CSV, with this column as the key
    #[arg(long, value_name = "NAME")]
    key_column: Option<String>,
    /// What is between the fields of CSV [default: the header's comma, semicolon, tab or bar]
    #[arg(long, value_name = "CHARACTER", value_parser = delimiter)]
    delimiter: Option<u8>,
    /// The header of CSV is on this line, and those above it are left out
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    header_line: Option<u64>,
    /// Convert the text to UTF-8 from this encoding, such as windows-1252
    #[arg(long, value_name = "NAME", value_parser = parse_encoding)]
    pub encoding: Option<&'static Encoding>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum InputFormat {
    /// Each line is a value
    Raw,
    /// Each line is JSON with a value, and perhaps a key, a shard, a timestamp and headers; in base64 if its `encoding` says so
    Json,
    /// The shard, the key's length and the value's length (u32, little-endian), then the key and the value
    Binary,
    /// Each JSON object is a value, whether it is on a line, on many, or in an array
    #[value(aliases = ["jsonl", "ndjson"])]
    Documents,
    /// Each row under the header is a value, as a JSON object
    #[value(alias = "tsv")]
    Csv,
}

fn delimiter(text: &str) -> Result<u8, &'static str> {
    match text.as_bytes() {
        br"\t" | b"tab" => Ok(b'\t'),
        [byte] if !b"\"\r\n".contains(byte) => Ok(*byte),
        _ => Err(r"use one ASCII character other than a quote, or \t for a tab"),
    }
}

impl LayoutFlags {
    /// Fails if the flags contradict each other.
    pub fn layout(&self) -> Result<Layout, &'static str> {
        let has_csv_flag =
            self.key_column.is_some() || self.delimiter.is_some() || self.header_line.is_some();
        let csv = || CsvLayout {
            key_column: self.key_column.clone().or(self.key_field.clone()),
            delimiter: self.delimiter,
            header_line: self.header_line,
        };
        match (self.format, has_csv_flag, &self.key_field) {
            (Some(InputFormat::Csv), ..) | (None, true, _) => Ok(Layout::Csv(csv())),
            (_, true, _) => Err("--key-column, --delimiter and --header-line are for CSV; use --format csv"),
            (Some(InputFormat::Documents), _, key) | (None | Some(InputFormat::Json), _, key @ Some(_)) => {
                Ok(Layout::Documents(key.clone()))
            }
            (_, _, Some(_)) => Err("--key-field is for JSON documents; use --format documents"),
            (Some(InputFormat::Binary), ..) if self.encoding.is_some() => {
                Err("binary records are no text; leave out --encoding")
            }
            (Some(InputFormat::Binary), ..) => Ok(Layout::Binary),
            (Some(InputFormat::Json), ..) => Ok(Layout::Json),
            (None | Some(InputFormat::Raw), ..) => Ok(Layout::Raw(self.key_separator.clone())),
        }
    }
}

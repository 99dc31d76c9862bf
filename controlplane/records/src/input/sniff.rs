//! What the first bytes of an input say that it is.

use super::source::BYTE_ORDER_MARK;
use encoding_rs::{Encoding, UTF_16BE, UTF_16LE};

const CONTAINERS: [(&[u8], &str); 8] = [
    (b"\x1f\x8b\x08", "is compressed with gzip; pipe it through `gzip -dc`"),
    (b"\x28\xb5\x2f\xfd", "is compressed with zstd; pipe it through `zstd -dc`"),
    (b"\xfd7zXZ\0", "is compressed with xz; pipe it through `xz -dc`"),
    (b"BZh91AY&SY", "is compressed with bzip2; pipe it through `bzip2 -dc`"),
    (b"\x04\x22\x4d\x18", "is compressed with lz4; pipe it through `lz4 -dc`"),
    (b"PK\x03\x04", "is a zip archive or a spreadsheet; unpack it, or save it as CSV"),
    (b"\xd0\xcf\x11\xe0\xa1\xb1", "is a spreadsheet or another Office file; save it as CSV"),
    (b"PAR1\x15", "is a Parquet file; export it as CSV or JSON"),
];

/// A kind of file that no format reads, and what to do about it.
pub(super) fn container(start: &[u8]) -> Option<&'static str> {
    CONTAINERS.iter().find(|(magic, _)| start.starts_with(magic)).map(|(_, what)| *what)
}

/// The encoding, and its name for `iconv`.
///
/// A byte-order mark alone could be binary data, so this also looks for a newline in that encoding. Without a mark,
/// the first line must be of several characters, each a printable one and a zero, or begin a JSON document.
pub(super) fn utf16(start: &[u8]) -> Option<(&'static Encoding, &'static str)> {
    let little: fn([u8; 2]) -> u16 = u16::from_le_bytes;
    [(little, UTF_16LE), (u16::from_be_bytes, UTF_16BE)].into_iter().find_map(|(unit, encoding)| {
        let units = || start.as_chunks().0.iter().map(|pair| unit(*pair));
        let len = units().position(|unit| unit == u16::from(b'\n'))?;
        let is_marked = units().next() == Some(0xfeff);
        let begins_json = matches!(units().next(), Some(0x5b | 0x7b)) && start.len() >= 16;
        let is_printable = units().take(len).all(|unit| matches!(unit, 9 | 13 | 32..256));
        (is_marked || ((len >= 4 || begins_json) && is_printable))
            .then(|| (encoding, if is_marked { "UTF-16" } else { encoding.name() }))
    })
}

/// What else input that is taken line by line may have been meant as.
pub(super) fn not_lines(start: &[u8]) -> Option<&'static str> {
    let text = start.strip_prefix(BYTE_ORDER_MARK).unwrap_or(start);
    let first = text.split(|byte| *byte == b'\n').next()?;
    Some(match first.trim_ascii() {
        b"{" | b"[" | b"[{" => {
            "looks like JSON of many lines, and each line becomes a record; to send each document whole, use --format documents"
        }
        line if line.starts_with(br#"{"shard":"#) && line.windows(8).any(|field| field == br#""value":"#) => {
            "looks like the output of `consume --format json`, and each line becomes a value; to restore its keys and values, use --format json"
        }
        // Of a small shard number, the high bytes are zero.
        [_, _, 0, 0, ..] => {
            "is no text, and is cut into records at each newline byte; if `consume --format binary` wrote it, use --format binary"
        }
        line if first.len() == text.len() && line.contains(&b'\r') => {
            "ends its lines with carriage returns alone, so they all become one record; pipe it through `tr '\\r' '\\n'`"
        }
        _ => return None,
    })
}

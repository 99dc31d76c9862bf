//! Decompressing a batch's records, within a limit.

use crate::code::{Code, Failure};
use bytes::Buf;
use std::io::{self, Read};

pub const NONE: u16 = 0;
pub const GZIP: u16 = 1;
pub const SNAPPY: u16 = 2;
pub const LZ4: u16 = 3;
pub const ZSTD: u16 = 4;

/// Java frames snappy's blocks with this, two version numbers, and a length before each. Other clients send one block.
pub const XERIAL_MAGIC: &[u8] = b"\x82SNAPPY\0";
const XERIAL_VERSIONS_BYTES: usize = 8;

/// Adds no more than `limit + 1` bytes to `out`, and that many only if there are more than `limit`.
pub fn decompress(codec: u16, compressed: &[u8], limit: usize, out: &mut Vec<u8>) -> Result<(), Failure> {
    let mut read = |decoder: &mut dyn Read| decoder.take(limit as u64 + 1).read_to_end(out).map(drop);
    let result = match codec {
        GZIP => read(&mut flate2::bufread::MultiGzDecoder::new(compressed)),
        LZ4 => read(&mut lz4_flex::frame::FrameDecoder::new(compressed)),
        ZSTD => zstd::Decoder::with_buffer(compressed).and_then(|mut decoder| read(&mut decoder)),
        SNAPPY => snappy(compressed, limit, out),
        _ => {
            let text = format!("the batch has compression {codec}; use gzip, snappy, lz4 or zstd");
            return Err(Code::UNSUPPORTED_COMPRESSION_TYPE.because(text));
        }
    };
    match result {
        Err(error) if error.kind() == io::ErrorKind::FileTooLarge => Err(too_large()),
        Err(error) => Err(Code::INVALID_RECORD.because(format!("the batch cannot be decompressed: {error}"))),
        Ok(()) if out.len() > limit => Err(too_large()),
        Ok(()) => Ok(()),
    }
}

pub fn too_large() -> Failure {
    Code::MESSAGE_TOO_LARGE.because(format!(
        "a batch has {} MiB at most once it is decompressed, and a request {} MiB; send smaller ones",
        crate::limits::BATCH_BYTES >> 20,
        crate::limits::EXPANDED_REQUEST_BYTES >> 20
    ))
}

fn snappy(compressed: &[u8], limit: usize, out: &mut Vec<u8>) -> io::Result<()> {
    let Some(framed) = compressed.strip_prefix(XERIAL_MAGIC) else {
        return snappy_block(compressed, limit, out);
    };
    let mut rest = framed.get(XERIAL_VERSIONS_BYTES..).ok_or(io::ErrorKind::UnexpectedEof)?;
    while !rest.is_empty() {
        let len = rest.try_get_u32()? as usize;
        snappy_block(rest.split_off(..len).ok_or(io::ErrorKind::UnexpectedEof)?, limit, out)?;
    }
    Ok(())
}

fn snappy_block(block: &[u8], limit: usize, out: &mut Vec<u8>) -> io::Result<()> {
    let start = out.len();
    let end = start.saturating_add(snap::raw::decompress_len(block)?);
    if end > limit {
        return Err(io::ErrorKind::FileTooLarge.into());
    }
    out.resize(end, 0);
    snap::raw::Decoder::new().decompress(block, &mut out[start..])?;
    Ok(())
}

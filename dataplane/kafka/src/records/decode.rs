//! From a producer's batch to the records of an append.

use super::{
    compression::{self, decompress, too_large},
    layout::{self, HEADER_BYTES, Header, get_bytes, get_record},
};
use crate::{
    code::{Code, Failure},
    limits,
    wire::varint,
};
use tailcast_proto::{
    Malformed, Time,
    attributes::{Attributes, MAX_HEADER_NAME_BYTES},
    batch::{Compression, compress},
    checksum,
    frame::Body,
    limits::MAX_KEY_BYTES,
};

/// Records are compressed in runs of about this, so that a consumer need not open much more than it wants.
const RUN_BYTES: usize = 256 << 10;
const NANOS_PER_MILLI: u64 = 1_000_000;
/// What a record with a timestamp grows by at most, without its headers.
const FRAMING_BYTES: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Idempotence {
    pub producer: u64,
    pub epoch: u16,
    pub sequence: u32,
}

#[derive(Debug)]
pub struct Append {
    pub idempotence: Option<Idempotence>,
    /// As Tailcast's append has them.
    pub records: Vec<u8>,
    pub count: u64,
}

impl From<Malformed> for Failure {
    fn from(_: Malformed) -> Self {
        Code::INVALID_RECORD.because("a record of the batch is malformed")
    }
}

/// `stored_as` is the stream's compression. If it has none, records that came compressed are stored so too. `budget` is
/// how many more bytes the request may be decompressed to, and a batch that is refused uses it up as well.
pub fn decode(batch: &[u8], stored_as: Compression, budget: &mut usize) -> Result<Append, Failure> {
    let header = check(batch)?;
    let codec = header.attributes & layout::CODEC_MASK;
    let mut expanded = Vec::new();
    let mut records = &batch[HEADER_BYTES..];
    if codec != compression::NONE {
        let result = decompress(codec, records, limits::BATCH_BYTES.min(*budget), &mut expanded);
        *budget = budget.saturating_sub(expanded.len());
        records = result.map(|()| &expanded)?;
    }
    let stored_as = match (stored_as, codec) {
        (Compression::None, compression::SNAPPY | compression::LZ4) => Compression::Lz4,
        (Compression::None, compression::GZIP | compression::ZSTD) => Compression::Zstd,
        (chosen, _) => chosen,
    };
    let idempotence = (header.producer >= 0).then_some(Idempotence {
        producer: header.producer as u64,
        epoch: header.producer_epoch as u16,
        sequence: header.base_sequence as u32,
    });
    Ok(Append { idempotence, records: convert(&header, records, stored_as)?, count: header.count as u64 })
}

fn check(batch: &[u8]) -> Result<Header, Failure> {
    let invalid = |text: &str| Err(Code::INVALID_RECORD.because(text));
    if batch.get(layout::MAGIC_AT).is_none_or(|magic| *magic != layout::MAGIC) {
        return invalid("a partition takes one batch of format 2; use a client for Kafka 0.11 or later");
    }
    let corrupt = || Code::CORRUPT_MESSAGE.because("the batch is cut short or fails its checksum");
    let header = Header::get(batch.first_chunk().ok_or_else(corrupt)?);
    let len = usize::try_from(header.length).ok().map(|len| len + layout::AFTER_LENGTH);
    let first =
        len.and_then(|len| batch.get(layout::AFTER_CHECKSUM..len.max(HEADER_BYTES))).ok_or_else(corrupt)?;
    match header {
        _ if checksum::of(first) != header.checksum => Err(corrupt()),
        _ if len != Some(batch.len()) => invalid("a partition takes one batch in a request"),
        _ if header.attributes & layout::CONTROL != 0 => invalid("a client cannot write a control batch"),
        _ if header.attributes & layout::TRANSACTIONAL != 0 => Err(Failure::no_transactions()),
        Header { count: ..=0, .. } => invalid("the batch has no record"),
        _ if header.last_offset_delta != header.count - 1 => {
            invalid("the batch's offsets do not match its records")
        }
        Header { producer: 0.., .. } if header.producer_epoch < 0 || header.base_sequence < 0 => {
            invalid("the batch has a producer's id, and no epoch or sequence")
        }
        _ => Ok(header),
    }
}

fn convert(header: &Header, mut records: &[u8], stored_as: Compression) -> Result<Vec<u8>, Failure> {
    if records.len() > limits::BATCH_BYTES {
        return Err(too_large());
    }
    let mut out =
        Vec::with_capacity(records.len() + (header.count as usize * FRAMING_BYTES).min(4 * records.len()));
    let mut attributes = Vec::new();
    let mut total_bytes = 0;
    let mut run_start = 0;
    let mut run_count = 0;
    for left in (0..header.count).rev() {
        let (timestamp_delta, fields) = get_record(&mut records)?;
        let body = body_of(
            timestamp_of(header.base_timestamp.wrapping_add(timestamp_delta))?,
            fields,
            &mut attributes,
        )?;
        let before = out.len();
        body.put(&mut out);
        total_bytes += out.len() - before;
        if total_bytes > limits::BATCH_BYTES {
            return Err(too_large());
        }
        run_count += 1;
        if left == 0 || out.len() - run_start >= RUN_BYTES {
            if let Some(compressed) = compress(stored_as, &out[run_start..], run_count) {
                out.truncate(run_start);
                out.extend_from_slice(&compressed);
            }
            run_start = out.len();
            run_count = 0;
        }
    }
    if stored_as != Compression::None {
        out.shrink_to_fit();
    }
    if records.is_empty() { Ok(out) } else { Err(Malformed.into()) }
}

fn timestamp_of(millis: i64) -> Result<Option<Time>, Failure> {
    let nanos = u64::try_from(millis).ok().and_then(|millis| millis.checked_mul(NANOS_PER_MILLI));
    match nanos {
        None if millis != layout::NONE => Err(Code::INVALID_TIMESTAMP.because(format!(
            "the timestamp {millis} lies outside the years 1970 to 2553; give it in milliseconds"
        ))),
        nanos => Ok(nanos.map(Time)),
    }
}

fn body_of<'a>(
    timestamp: Option<Time>,
    mut fields: &'a [u8],
    attributes: &'a mut Vec<u8>,
) -> Result<Body<'a>, Failure> {
    let key = get_bytes(&mut fields)?;
    let value = get_bytes(&mut fields)?;
    if key.is_some_and(|key| key.len() > MAX_KEY_BYTES) {
        return Err(
            Code::INVALID_RECORD.because(format!("a key has {MAX_KEY_BYTES} bytes at most; shorten it"))
        );
    }
    attributes.clear();
    Attributes::put_start(attributes, timestamp, key.or(value).is_some());
    for _ in 0..u64::try_from(varint::get(&mut fields)?).map_err(|_| Malformed)? {
        let name = get_bytes(&mut fields)?.ok_or(Malformed)?;
        let name = str::from_utf8(name).ok().filter(|name| name.len() <= MAX_HEADER_NAME_BYTES).ok_or_else(
            || {
                Code::INVALID_RECORD.because(format!(
                    "a header's name must be UTF-8, of {MAX_HEADER_NAME_BYTES} bytes at most"
                ))
            },
        )?;
        Attributes::put_header(attributes, name, get_bytes(&mut fields)?);
        if attributes.len() > limits::BATCH_BYTES {
            return Err(too_large());
        }
    }
    let body = key.map_or_else(|| Body::value(value.unwrap_or_default()), |key| Body::keyed(key, value));
    if fields.is_empty() {
        Ok(Body { attributes: Attributes::new(attributes), ..body })
    } else {
        Err(Malformed.into())
    }
}

//! Software RMA: single UDP datagrams that read chunks and heads. They share a port with QUIC.
//!
//! Requests are stateless and may be repeated. Nothing here allocates.

use crate::{Head, Malformed, Offset, ShardKey, limits::MIN_DATAGRAM_BYTES};
use bytes::{Buf, BufMut};
use std::ops::Range;

/// The first byte. QUIC always sets one of the top two bits, and versions here never will.
const VERSION: u8 = 1;
const PREFIX_BYTES: usize = 10;
const CHECKSUM_BYTES: usize = 4;
/// Where the data of a piece begins.
pub const PIECE_DATA_AT: usize = PREFIX_BYTES + 8;
/// Bytes of a piece that are not data.
pub const PIECE_OVERHEAD: usize = PIECE_DATA_AT + CHECKSUM_BYTES;
/// Chunks that one read can name.
pub const MAX_READ_CHUNKS: u64 = 64;
/// Heads that one request can name.
pub const PAGE_SHARDS: u32 = 16;

const READ: u8 = 1;
const HEADS: u8 = 2;
const PROBE: u8 = 3;
const PIECE: u8 = 128;
const LAST_PIECE: u8 = 129;
const MISSING: u8 = 130;
const PAGE: u8 = 131;
const COOKIE: u8 = 132;
const UNKNOWN_STREAM: u8 = 133;
const ECHO: u8 = 134;
const BUSY: u8 = 135;
const DENIED: u8 = 136;

/// Whether a datagram is meant for this protocol and not for QUIC.
pub fn is_rma(datagram: &[u8]) -> bool {
    datagram.first().is_none_or(|first| first & 0xc0 == 0)
}

/// Some of the chunks of a byte range. The first and last are cut to the range.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Chunks {
    pub from: Offset,
    pub to: Offset,
    /// Bit 0 stands for the chunk that holds `from`.
    pub mask: u64,
}

impl Chunks {
    /// Every chunk of `range`, which is not empty, or as many as one read can name.
    pub fn covering(range: Range<Offset>) -> Self {
        let to = range.end.min(Offset::of_chunk(range.start.chunk() + MAX_READ_CHUNKS));
        let count = to.chunks_below() - range.start.chunk();
        Self { from: range.start, to, mask: u64::MAX >> (MAX_READ_CHUNKS - count) }
    }

    /// The bytes that `bit` stands for.
    pub fn range(&self, bit: u32) -> Range<Offset> {
        let chunk = self.from.chunk() + u64::from(bit);
        Offset::of_chunk(chunk).max(self.from)..Offset::of_chunk(chunk + 1).min(self.to)
    }

    /// The bits that are set in `mask`, lowest first.
    pub fn bits(mut mask: u64) -> impl Iterator<Item = u32> + Clone {
        std::iter::from_fn(move || {
            let bit = (mask != 0).then(|| mask.trailing_zeros())?;
            mask &= mask - 1;
            Some(bit)
        })
    }

    /// The one range that spans every chunk of `mask`.
    pub fn span(&self, mask: u64) -> Option<Range<Offset>> {
        let last = mask.checked_ilog2()?;
        Some(self.range(mask.trailing_zeros()).start..self.range(last).end)
    }

    fn is_valid(&self) -> bool {
        self.from < self.to && self.mask != 0 && {
            let all = Self::covering(self.from..self.to);
            all.to == self.to && self.mask & !all.mask == 0
        }
    }
}

/// What a request asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ask {
    /// Chunks, in replies of at most `max_datagram` bytes.
    Read { chunks: Chunks, max_datagram: u16 },
    /// A page of heads that begins at the request's shard. The node holds the answer back for up to `wait_ms`
    /// while the page's [`Page::progress`] equals `seen`.
    Heads { seen: u64, wait_ms: u16 },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    /// Repeated in every reply.
    pub id: u64,
    /// Proof that the sender receives at its address, from [`Reply::Cookie`].
    pub cookie: u64,
    /// That the sender has a ticket to the stream. A node without credentials ignores it.
    pub proof: u64,
    pub key: ShardKey,
    pub ask: Ask,
}

impl Request {
    /// Writes the request into `out`, which holds [`MIN_DATAGRAM_BYTES`], and returns its length.
    pub fn encode(&self, out: &mut [u8]) -> usize {
        let kind = if matches!(self.ask, Ask::Read { .. }) { READ } else { HEADS };
        encode(out, kind, self.id, |out| {
            out.put_u64_le(self.cookie);
            out.put_u64_le(self.proof);
            self.key.put(out);
            match self.ask {
                Ask::Read { chunks, max_datagram } => {
                    [chunks.from.0, chunks.to.0, chunks.mask]
                        .into_iter()
                        .for_each(|word| out.put_u64_le(word));
                    out.put_u16_le(max_datagram);
                }
                Ask::Heads { seen, wait_ms } => {
                    out.put_u64_le(seen);
                    out.put_u16_le(wait_ms);
                }
            }
        })
    }

    pub fn decode(datagram: &[u8]) -> Result<Self, Malformed> {
        let (kind, id, mut fields) = open(datagram)?;
        let fields = &mut fields;
        let cookie = fields.try_get_u64_le()?;
        let proof = fields.try_get_u64_le()?;
        let key = ShardKey::get(fields)?;
        let ask = match kind {
            READ => {
                let chunks = Chunks {
                    from: Offset::get(fields)?,
                    to: Offset::get(fields)?,
                    mask: fields.try_get_u64_le()?,
                };
                let max_datagram = fields.try_get_u16_le()?;
                if !chunks.is_valid() || usize::from(max_datagram) < MIN_DATAGRAM_BYTES {
                    return Err(Malformed);
                }
                Ask::Read { chunks, max_datagram }
            }
            HEADS => Ask::Heads { seen: fields.try_get_u64_le()?, wait_ms: fields.try_get_u16_le()? },
            _ => return Err(Malformed),
        };
        Ok(Self { id, cookie, proof, key, ask })
    }
}

/// Tests a link. The echo is no longer than the probe, so it needs no cookie.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Probe {
    pub id: u64,
    pub is_echo: bool,
}

impl Probe {
    /// Writes it into `out` and returns its length.
    pub fn encode(&self, out: &mut [u8]) -> usize {
        encode(out, if self.is_echo { ECHO } else { PROBE }, self.id, |_| ())
    }

    /// Pads it to the whole of `out`. The echo is not padded.
    pub fn fill(&self, out: &mut [u8]) -> usize {
        encode(out, PROBE, self.id, |rest| rest.put_bytes(0, rest.len() - CHECKSUM_BYTES))
    }

    #[inline]
    pub fn decode(datagram: &[u8]) -> Option<Self> {
        let kind = datagram.get(1).filter(|kind| matches!(**kind, PROBE | ECHO))?;
        Some(Self { id: open(datagram).ok()?.1, is_echo: *kind == ECHO })
    }
}

/// The heads of consecutive shards. `None` is a head that the node does not hold.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Page(pub [Option<Head>; PAGE_SHARDS as usize]);

impl Page {
    /// Changes whenever a shard of the page grows or is placed anew.
    pub fn progress(&self) -> u64 {
        self.0.iter().flatten().fold(0, |sum, head| sum.wrapping_add(head.progress()))
    }

    fn put(&self, out: &mut &mut [u8]) {
        let held = self.0.iter().rposition(Option::is_some).map_or(0, |last| last + 1);
        for head in &self.0[..held] {
            out.put_u8(head.map_or(0, |_| Head::BYTES as u8));
            head.iter().for_each(|head| out.put_slice(&head.encode()));
        }
    }

    /// Parses the fields of a [`Reply::Page`].
    pub fn decode(mut fields: &[u8]) -> Result<Self, Malformed> {
        let mut page = Self::default();
        for head in &mut page.0 {
            let Ok(len @ 1..) = fields.try_get_u8() else { continue };
            *head = Some(Head::decode(fields.split_off(..usize::from(len)).ok_or(Malformed)?)?);
        }
        Ok(page)
    }

    /// Writes the reply to request `id` into `out` and returns its length.
    pub fn encode(&self, id: u64, out: &mut [u8]) -> usize {
        encode(out, PAGE, id, |out| self.put(out))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reply<'a> {
    /// Bytes of one chunk. `last` ends the answer, so a reader that still lacks something can ask again at once.
    Piece {
        offset: Offset,
        data: &'a [u8],
        last: bool,
    },
    /// The chunks of a read that the cache does not hold in full. It ends the answer.
    Missing {
        mask: u64,
    },
    /// For [`Page::decode`].
    Page(&'a [u8]),
    /// Ask again with this cookie. Shorter than any request, so a forged address gains nothing.
    Cookie(u64),
    UnknownStream,
    /// The proof is not that of a current ticket.
    Denied,
    /// The node is overloaded. Ask again after about this long, and wait longer each time.
    Busy {
        retry_ms: u16,
    },
}

impl<'a> Reply<'a> {
    /// Writes the reply to request `id` into `out` and returns its length.
    pub fn encode(&self, id: u64, out: &mut [u8]) -> usize {
        match *self {
            Self::Piece { offset, data, last } => {
                out[PIECE_DATA_AT..][..data.len()].copy_from_slice(data);
                seal_piece(out, id, offset..offset + data.len(), None, last)
            }
            Self::Missing { mask } => encode(out, MISSING, id, |out| out.put_u64_le(mask)),
            Self::Page(fields) => encode(out, PAGE, id, |out| out.put_slice(fields)),
            Self::Cookie(cookie) => encode(out, COOKIE, id, |out| out.put_u64_le(cookie)),
            Self::UnknownStream => encode(out, UNKNOWN_STREAM, id, |_| ()),
            Self::Denied => encode(out, DENIED, id, |_| ()),
            Self::Busy { retry_ms } => encode(out, BUSY, id, |out| out.put_u16_le(retry_ms)),
        }
    }

    /// Returns the id of the request, and its reply.
    pub fn decode(datagram: &'a [u8]) -> Result<(u64, Self), Malformed> {
        let (kind, id, mut fields) = open(datagram)?;
        let reply = match kind {
            PIECE | LAST_PIECE => {
                Self::Piece { offset: Offset::get(&mut fields)?, data: fields, last: kind == LAST_PIECE }
            }
            MISSING => Self::Missing { mask: fields.try_get_u64_le()? },
            PAGE => Self::Page(fields),
            COOKIE => Self::Cookie(fields.try_get_u64_le()?),
            UNKNOWN_STREAM => Self::UnknownStream,
            DENIED => Self::Denied,
            BUSY => Self::Busy { retry_ms: fields.try_get_u16_le()? },
            _ => return Err(Malformed),
        };
        Ok((id, reply))
    }
}

/// Completes a piece whose data already lies at [`PIECE_DATA_AT`], and returns its length.
///
/// The checksum runs over the data first, so the one stored with a chunk saves reading the chunk again.
pub fn seal_piece(
    out: &mut [u8],
    id: u64,
    range: Range<Offset>,
    data_checksum: Option<u32>,
    last: bool,
) -> usize {
    let len = range.end.since(range.start);
    let data_checksum = data_checksum.unwrap_or_else(|| crate::checksum::of(&out[PIECE_DATA_AT..][..len]));
    let (header, trailer) = piece_ends(id, range.start, data_checksum, last);
    out[..PIECE_DATA_AT].copy_from_slice(&header);
    out[PIECE_DATA_AT + len..][..CHECKSUM_BYTES].copy_from_slice(&trailer);
    PIECE_OVERHEAD + len
}

/// What goes before and after the data of a piece.
#[inline]
pub fn piece_ends(
    id: u64,
    offset: Offset,
    data_checksum: u32,
    last: bool,
) -> ([u8; PIECE_DATA_AT], [u8; CHECKSUM_BYTES]) {
    let mut header = [0; PIECE_DATA_AT];
    let fields = &mut &mut header[..];
    put_prefix(fields, if last { LAST_PIECE } else { PIECE }, id);
    fields.put_u64_le(offset.0);
    (header, crate::checksum::append(data_checksum, &header).to_le_bytes())
}

#[inline]
fn put_prefix(out: &mut &mut [u8], kind: u8, id: u64) {
    out.put_slice(&[VERSION, kind]);
    out.put_u64_le(id);
}

fn encode(out: &mut [u8], kind: u8, id: u64, fields: impl FnOnce(&mut &mut [u8])) -> usize {
    let room = out.len();
    let rest = &mut &mut out[..];
    put_prefix(rest, kind, id);
    fields(rest);
    let len = room - rest.len();
    let (covered, mut trailer) = out.split_at_mut(len);
    trailer.put_u32_le(crate::checksum::of(covered));
    len + CHECKSUM_BYTES
}

/// Checks the version and the checksum, and returns the kind, the id and the fields.
fn open(datagram: &[u8]) -> Result<(u8, u64, &[u8]), Malformed> {
    let (covered, checksum) = datagram.split_last_chunk::<CHECKSUM_BYTES>().ok_or(Malformed)?;
    let mut fields = covered;
    let version = fields.try_get_u8()?;
    let kind = fields.try_get_u8()?;
    let id = fields.try_get_u64_le()?;
    let header_len = if matches!(kind, PIECE | LAST_PIECE) { PIECE_DATA_AT } else { covered.len() };
    let (header, data) = covered.split_at_checked(header_len).ok_or(Malformed)?;
    if version != VERSION
        || crate::checksum::append(crate::checksum::of(data), header) != u32::from_le_bytes(*checksum)
    {
        return Err(Malformed);
    }
    Ok((kind, id, fields))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{ShardId, StreamId};

    fn read(chunks: Chunks) -> Request {
        let key = ShardKey { stream: StreamId(5), shard: ShardId(2) };
        Request { id: 1, cookie: 2, proof: 3, key, ask: Ask::Read { chunks, max_datagram: 1472 } }
    }

    fn bytes(encode: impl FnOnce(&mut [u8]) -> usize) -> Vec<u8> {
        let mut out = vec![0; MIN_DATAGRAM_BYTES];
        let len = encode(&mut out);
        out.truncate(len);
        out
    }

    #[test]
    fn chunks_are_cut_to_their_range_and_spanned_as_one() {
        let chunks = Chunks::covering(Offset(4000)..Offset(12300));
        assert_eq!(chunks.mask, 0b1111);
        assert_eq!(chunks.span(0b0101), Some(Offset(4000)..Offset(12288)));
        assert_eq!(chunks.span(0b1000), Some(Offset(12288)..Offset(12300)));
        assert_eq!(chunks.span(0), None);
        assert_eq!(Chunks::covering(Offset(1)..Offset::MAX).to, Offset::of_chunk(64));
    }

    #[test]
    fn truncated_and_damaged_datagrams_are_refused() {
        let request = read(Chunks::covering(Offset(10)..Offset(9000)));
        let piece = Reply::Piece { offset: Offset(3), data: b"data", last: true };
        let asked = bytes(|out| request.encode(out));
        let answered = bytes(|out| piece.encode(4, out));
        assert_eq!(Request::decode(&asked), Ok(request));
        assert_eq!(Reply::decode(&answered), Ok((4, piece)));
        for whole in [asked, answered] {
            for at in 0..whole.len() {
                let mut damaged = whole.clone();
                damaged[at] ^= 0x10;
                for bad in [&whole[..at], &damaged] {
                    assert!(Request::decode(bad).is_err() && Reply::decode(bad).is_err());
                }
            }
        }
    }

    #[test]
    fn a_read_outside_its_own_range_is_refused() {
        let cases = [
            (5, 5, 1),
            (9, 5, 1),
            (0, 4096, 0b10),
            (0, 4096, 0),
            (0, 1 << 20, 1),
            (u64::MAX - 1, u64::MAX, 1),
        ];
        for (from, to, mask) in cases {
            let request = read(Chunks { from: Offset(from), to: Offset(to), mask });
            assert_eq!(Request::decode(&bytes(|out| request.encode(out))), Err(Malformed), "{request:?}");
        }
    }

    #[test]
    fn a_page_keeps_absent_heads_in_place() {
        let mut page = Page::default();
        page.0[15] = Some(Head { cache_len: Offset(9), ..Head::default() });
        let encoded = bytes(|out| page.encode(1, out));
        let Ok((1, Reply::Page(fields))) = Reply::decode(&encoded) else { panic!("not a page") };
        assert_eq!(Page::decode(fields), Ok(page));
    }
}

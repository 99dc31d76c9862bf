//! Checks the frames of some bytes once, for all the consumers that will read them.

use crate::read::Checked;
use tailcast_proto::{
    Mark,
    frame::{HEADER_BYTES, Header, Kind, Trailer},
};

/// Whether the bytes at `start` begin with all of a frame whose header is sound, and with its trailer.
pub(super) fn has_whole_frame(start: Mark, bytes: &[u8]) -> bool {
    whole_frame(start, bytes).is_some()
}

#[inline]
fn whole_frame(at: Mark, bytes: &[u8]) -> Option<(Header, usize)> {
    let header = Header::parse(at.offset, bytes.first_chunk::<HEADER_BYTES>()?).ok()?;
    if header.frame_bytes() > bytes.len() || header.stamp.sequence != at.sequence {
        return None;
    }
    match header.find_trailer(at.offset, bytes) {
        Trailer::None => Some((header, header.frame_bytes())),
        Trailer::Sound { bytes } => Some((header, header.frame_bytes() + bytes)),
        Trailer::Incomplete | Trailer::Damaged => None,
    }
}

/// It ends at the first frame that is cut short or damaged. `None` if that is the very first.
pub(super) fn check(start: Mark, mut bytes: &[u8]) -> Option<Checked> {
    let mut checked = Checked { end: start, plain_from: start.offset };
    while let Some((header, len)) =
        whole_frame(checked.end, bytes).filter(|(header, _)| header.verifies(bytes))
    {
        bytes = &bytes[len..];
        checked.end = Mark { offset: checked.end.offset + len, sequence: header.next_sequence() };
        if header.is_batch() || !matches!(header.stamp.kind, Kind::Record | Kind::Producer) {
            checked.plain_from = checked.end.offset;
        }
    }
    (checked.end != start).then_some(checked)
}

#[cfg(test)]
mod tests {
    use super::*;
    use tailcast_proto::{
        Offset, Sequence, Time,
        frame::{self, Body, Stamp},
    };

    #[test]
    fn the_check_ends_before_any_flipped_bit_and_notes_the_last_frame_that_is_no_record() {
        let mut bytes = Vec::new();
        for (kind, sequence) in
            [(Kind::Record, 0), (Kind::FileStart, 1), (Kind::Producer, 1), (Kind::Record, 1)]
        {
            let stamp = Stamp { kind, first_of_commit: false, sequence: Sequence(sequence), time: Time(1) };
            let at = Offset(bytes.len() as u64);
            frame::put(&mut bytes, at, stamp, Body::value(&[7; 8]));
        }
        let end = Mark { offset: Offset(160), sequence: Sequence(2) };
        assert_eq!(check(Mark::default(), &bytes), Some(Checked { end, plain_from: Offset(80) }));
        for bit in 0..8 * bytes.len() {
            let mut damaged = bytes.clone();
            damaged[bit / 8] ^= 1 << (bit % 8);
            let end = check(Mark::default(), &damaged).map_or(0, |checked| checked.end.offset.0);
            assert_eq!(end as usize, bit / 8 / 40 * 40);
        }
    }
}

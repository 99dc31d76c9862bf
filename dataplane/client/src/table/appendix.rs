//! What a snapshot keeps besides its entries, so that they can be weighed against the same keys in other shards.

use tailcast_proto::{Malformed, Time, frame::Body};

/// A snapshot without an appendix is of format 1.
pub(super) const FORMAT: u32 = 2;

#[derive(Debug, PartialEq)]
pub(super) struct Appendix {
    /// Of each entry's record, in the order of the entries.
    pub times: Vec<Time>,
    /// The keys whose last record in the shard is a deletion that may still matter.
    pub deletions: Vec<(Box<[u8]>, Time)>,
}

impl Appendix {
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes: Vec<u8> = self.times.iter().flat_map(|time| time.0.to_le_bytes()).collect();
        for (key, time) in &self.deletions {
            Body::keyed(key, Some(&time.0.to_le_bytes())).put(&mut bytes);
        }
        bytes
    }

    /// `entries` is how many the snapshot has.
    pub fn decode(bytes: &[u8], entries: u64) -> Result<Self, Malformed> {
        let len = usize::try_from(entries).ok().and_then(|entries| entries.checked_mul(size_of::<u64>()));
        let (times, mut rest) = len.and_then(|len| bytes.split_at_checked(len)).ok_or(Malformed)?;
        let times = times.as_chunks().0.iter().map(|time| Time(u64::from_le_bytes(*time))).collect();
        let mut deletions = Vec::new();
        while !rest.is_empty() {
            let Body { key, value, .. } = Body::get(&mut rest)?;
            let time = u64::from_le_bytes(value.try_into().map_err(|_| Malformed)?);
            deletions.push((key.ok_or(Malformed)?.into(), Time(time)));
        }
        Ok(Self { times, deletions })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_appendix_reads_back_and_one_that_is_cut_or_miscounted_is_refused() {
        let appendix =
            Appendix { times: vec![Time(1), Time(2)], deletions: vec![(b"key"[..].into(), Time(3))] };
        let bytes = appendix.encode();
        assert_eq!(Appendix::decode(&bytes, 2), Ok(appendix));
        assert_eq!(Appendix::decode(&bytes[..bytes.len() - 1], 2), Err(Malformed));
        assert_eq!(Appendix::decode(&bytes, u64::MAX), Err(Malformed));
    }
}

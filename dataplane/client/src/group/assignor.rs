//! How a leader shares out the shards. It does no I/O.

use std::collections::BTreeMap;
use tailcast_api::consumer_protocol::Share;

/// Two of Kafka's assignors, by its names, so that its consumers can be in the same group. The first evens out the
/// shards of all streams together. The second is the one that every Kafka client offers unless it is told otherwise.
pub(super) const ROUND_ROBIN: &str = "roundrobin";
pub(super) const RANGE: &str = "range";

/// `members` has the streams that each reads, and `shards` the number of shards of each stream.
pub(super) fn assign(
    protocol: &str,
    members: &[Vec<String>],
    shards: &BTreeMap<String, u32>,
) -> Vec<Vec<Share>> {
    let mut shares = vec![Vec::<Share>::new(); members.len()];
    let mut turn = 0;
    for (stream, count) in shards {
        let readers: Vec<usize> =
            (0..members.len()).filter(|member| members[*member].contains(stream)).collect();
        for shard in 0..*count {
            let member = match protocol {
                RANGE => readers.get(shard as usize * readers.len() / *count as usize),
                _ => readers.iter().find(|member| **member >= turn).or(readers.first()),
            };
            let Some(&member) = member else { break };
            turn = member + 1;
            match shares[member].last_mut().filter(|share| share.0 == *stream) {
                Some(share) => share.1.push(shard),
                None => shares[member].push((stream.clone(), vec![shard])),
            }
        }
    }
    shares
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_shard_goes_to_one_member_that_reads_its_stream_and_the_shares_are_even() {
        let shards = BTreeMap::from([("a".to_owned(), 7), ("b".to_owned(), 2), ("unread".to_owned(), 1)]);
        let both = vec!["a".to_owned(), "b".to_owned()];
        let members = [both.clone(), both, vec!["a".to_owned()]];
        for (protocol, sizes) in [(ROUND_ROBIN, [4, 3, 2]), (RANGE, [4, 3, 2])] {
            let shares = assign(protocol, &members, &shards);
            let each = |shares: &Vec<Share>| -> Vec<(String, u32)> {
                shares
                    .iter()
                    .flat_map(|(stream, shards)| shards.iter().map(|it| (stream.clone(), *it)))
                    .collect()
            };
            assert!(shares.iter().map(|shares| each(shares).len()).eq(sizes), "{shares:?}");
            assert!(each(&shares[2]).iter().all(|(stream, _)| stream == "a"));
            let all: std::collections::BTreeSet<_> = shares.iter().flat_map(each).collect();
            assert_eq!(all.len(), 9);
        }
    }
}

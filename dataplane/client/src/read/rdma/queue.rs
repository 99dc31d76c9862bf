//! Batches of RDMA reads on one queue pair.

use std::{io, ops::Range};
use tailcast_cache::{Lookup, Outcome};
use tailcast_proto::datagram::MAX_READ_CHUNKS;
use tailcast_verbs::{Requester, Transfer, Verb};

const MAX_LOOKUPS: usize = MAX_READ_CHUNKS as usize;
pub(super) const DEPTH: usize = MAX_LOOKUPS * Lookup::PHASES;
pub(super) const BUFFER_BYTES: usize = MAX_LOOKUPS * Lookup::MAX_BYTES;

pub(super) struct Queue {
    pub requester: Requester,
    /// Of the heads' region.
    pub key: u32,
}

impl Queue {
    async fn run(&mut self, key: u32, transfers: &[Transfer]) -> io::Result<&[u8]> {
        self.requester.run(Verb::Read, key, transfers).await
    }

    pub async fn copy(&mut self, remote: Range<usize>) -> io::Result<&[u8]> {
        let len = remote.len();
        Ok(&self.run(self.key, &[Transfer { remote, at: 0, is_fenced: false }]).await?[..len])
    }

    /// Runs lookups side by side in the memory of `key`, one batch for each round. `found` gets the tag, the bytes and the slot of each that
    /// succeeds. Returns the number of retries.
    pub async fn look_up(
        &mut self,
        key: u32,
        mut lookups: Vec<(u32, Lookup)>,
        mut found: impl FnMut(u32, &[u8], u32),
    ) -> io::Result<u64> {
        let mut retries = 0;
        while !lookups.is_empty() {
            let mut copies = self.run(key, &round(&lookups)).await?.chunks(Lookup::MAX_BYTES);
            lookups.retain_mut(|(tag, lookup)| {
                let len = lookup.reads().iter().map(Range::len).sum();
                match copies.next().map_or(Outcome::Missing, |copy| lookup.take(&copy[..len])) {
                    Outcome::Again => return true,
                    Outcome::Found(bytes, slot) => found(*tag, bytes, slot),
                    Outcome::Missing => {}
                }
                retries += u64::from(lookup.retries);
                false
            });
        }
        Ok(retries)
    }
}

/// Every lookup's first read, then every second, then every third, with a fence between the phases.
fn round(lookups: &[(u32, Lookup)]) -> Vec<Transfer> {
    let mut transfers = Vec::with_capacity(Lookup::PHASES * lookups.len());
    for phase in 0..Lookup::PHASES {
        let first = transfers.len();
        for (index, reads) in lookups
            .iter()
            .map(|(_, lookup)| lookup.reads())
            .enumerate()
            .filter(|(_, reads)| !reads[phase].is_empty())
        {
            let at = index * Lookup::MAX_BYTES + reads[..phase].iter().map(Range::len).sum::<usize>();
            transfers.push(Transfer {
                remote: reads[phase].clone(),
                at,
                is_fenced: phase > 0 && transfers.len() == first,
            });
        }
    }
    transfers
}

//! A writer's side of its lease, which lies with each replica of the shard's head.
//!
//! It starts once a quorum has granted the lease, and stops as soon as any replica names a greater claimant.

use std::time::{Duration, Instant};
use tailcast_proto::{
    lease::{Claim, Claimant, Lease},
    placement::Holders,
};

/// A live holder answers the poison within one round trip.
const SEIZE_AFTER: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Answer {
    Unasked,
    Asked,
    Poisoned { at: Instant },
    Granted,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LeaseStatus {
    Waiting,
    Held,
    Lost,
}

#[derive(Debug)]
pub struct LeaseState {
    pub claimant: Claimant,
    /// Members, and what each has said.
    replicas: Vec<(usize, Answer)>,
    quorum: usize,
    status: LeaseStatus,
}

impl LeaseState {
    pub fn new(claimant: Claimant, holders: &Holders) -> Self {
        let mut lease_state =
            Self { claimant, replicas: Vec::new(), quorum: 0, status: LeaseStatus::Waiting };
        lease_state.place(holders);
        lease_state
    }

    /// A writer that holds the lease goes on while it claims it from new replicas.
    pub fn place(&mut self, holders: &Holders) {
        self.replicas = holders.replicas.iter().map(|member| (*member, Answer::Unasked)).collect();
        self.quorum = holders.quorum();
        self.count();
    }

    pub fn status(&self) -> LeaseStatus {
        self.status
    }

    /// Whether every replica has granted it.
    pub fn is_granted_by_all(&self) -> bool {
        self.replicas.iter().all(|(_, answer)| *answer == Answer::Granted)
    }

    fn answer(&mut self, member: usize) -> Option<&mut Answer> {
        self.replicas.iter_mut().find(|(other, _)| *other == member).map(|(_, answer)| answer)
    }

    fn count(&mut self) {
        let granted = self.replicas.iter().filter(|(_, answer)| *answer == Answer::Granted).count();
        if self.status == LeaseStatus::Waiting && granted >= self.quorum {
            self.status = LeaseStatus::Held;
        }
    }

    pub fn next_claim(&mut self, member: usize, now: Instant) -> Option<Claim> {
        let answer = self.answer(member)?;
        let claim = match *answer {
            Answer::Unasked => Claim::Acquire,
            Answer::Poisoned { at } if now - at >= SEIZE_AFTER => Claim::Seize,
            _ => return None,
        };
        *answer = Answer::Asked;
        Some(claim)
    }

    pub fn hear(&mut self, member: usize, lease: Lease, now: Instant) {
        let me = self.claimant;
        if lease.greatest() > me {
            self.status = LeaseStatus::Lost;
        }
        if let Some(answer) = self.answer(member) {
            *answer = match *answer {
                _ if lease.holder == me => Answer::Granted,
                Answer::Asked if lease.successor == me => Answer::Poisoned { at: now },
                other => other,
            };
        }
        self.count();
    }

    /// The channel to `member` broke.
    pub fn rewind(&mut self, member: usize) {
        self.answer(member).into_iter().for_each(|answer| *answer = Answer::Unasked);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Writers claim in a random order, each replica tells all of them, and some die.
    #[test]
    fn of_any_number_of_duelling_writers_the_greatest_is_left() {
        let holders = Holders { replicas: (0..3).collect(), ..Holders::default() };
        for seed in 0..500 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut now = Instant::now();
            let mut leases = [Lease::default(); 3];
            let claimant = |writer| Claimant { epoch: rng.u64(1..3), writer, nonce: rng.u64(..) };
            let mut writers: Vec<_> =
                (0..4).map(claimant).map(|claimant| LeaseState::new(claimant, &holders)).collect();
            writers.sort_by_key(|writer| writer.claimant);
            for step in 0..2000 {
                let at = rng.usize(..4);
                let member = rng.usize(..3);
                let writer = &mut writers[at];
                now += Duration::from_millis(10);
                let claim = match writer.status() {
                    _ if at == 0 && step > 5 => None,
                    LeaseStatus::Lost => Some(Claim::Release),
                    _ => writer.next_claim(member, now),
                };
                if let Some(claim) = claim {
                    leases[member] = leases[member].after(claim, writer.claimant);
                    writers.iter_mut().for_each(|writer| writer.hear(member, leases[member], now));
                }
            }
            let statuses: Vec<LeaseStatus> = writers.iter().map(LeaseState::status).collect();
            assert_eq!(
                statuses,
                [LeaseStatus::Lost, LeaseStatus::Lost, LeaseStatus::Lost, LeaseStatus::Held],
                "seed {seed}"
            );
            assert!(writers[3].is_granted_by_all());
        }
    }
}

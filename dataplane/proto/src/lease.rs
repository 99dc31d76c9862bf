//! The lease that a copy's writer keeps beside the shard's head.
//!
//! It saves work and guards no data: any two writers of a shard write the same bytes in the same places.

use crate::Malformed;
use bytes::{Buf, BufMut};

/// One run of a writer. The greater takes over from the lesser.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Claimant {
    /// From the scheduler, and 1 or more.
    pub epoch: u64,
    /// The instance of its node.
    pub writer: u64,
    pub nonce: u64,
}

impl Claimant {
    pub const NOBODY: Self = Self { epoch: 0, writer: 0, nonce: 0 };

    pub(crate) fn put(self, out: &mut impl BufMut) {
        [self.epoch, self.writer, self.nonce].into_iter().for_each(|word| out.put_u64_le(word));
    }

    pub(crate) fn get(bytes: &mut impl Buf) -> Result<Self, Malformed> {
        Ok(Self {
            epoch: bytes.try_get_u64_le()?,
            writer: bytes.try_get_u64_le()?,
            nonce: bytes.try_get_u64_le()?,
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Claim {
    /// Takes a vacant lease, or poisons that of a lesser holder.
    Acquire = 0,
    /// Takes it from a holder that has not answered the poison.
    Seize = 1,
    Release = 2,
}

impl Claim {
    pub(crate) fn get(bytes: &mut impl Buf) -> Result<Self, Malformed> {
        let byte = bytes.try_get_u8()?;
        [Self::Acquire, Self::Seize, Self::Release]
            .into_iter()
            .find(|claim| *claim as u8 == byte)
            .ok_or(Malformed)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Lease {
    pub holder: Claimant,
    /// If there is one, the lease is poisoned.
    pub successor: Claimant,
}

impl Lease {
    pub const BYTES: usize = 48;

    /// What a replica makes of a claim.
    pub fn after(self, claim: Claim, by: Claimant) -> Self {
        let held_by = |holder| Self { holder, successor: Claimant::NOBODY };
        match claim {
            Claim::Acquire if self.holder == Claimant::NOBODY => held_by(by),
            Claim::Acquire if by > self.holder => Self { successor: self.successor.max(by), ..self },
            Claim::Seize if by > self.holder && by >= self.successor => held_by(by),
            Claim::Release if by == self.holder => held_by(self.successor),
            Claim::Release if by == self.successor => held_by(self.holder),
            _ => self,
        }
    }

    pub fn greatest(&self) -> Claimant {
        self.holder.max(self.successor)
    }

    pub fn encode(&self) -> [u8; Self::BYTES] {
        let mut bytes = [0; Self::BYTES];
        let out = &mut &mut bytes[..];
        [self.holder, self.successor].into_iter().for_each(|claimant| claimant.put(out));
        bytes
    }

    pub fn decode(mut bytes: &[u8]) -> Result<Self, Malformed> {
        Ok(Self { holder: Claimant::get(&mut bytes)?, successor: Claimant::get(&mut bytes)? })
    }
}

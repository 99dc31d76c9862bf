//! Writers' leases: as a replica that keeps them, and as a writer that claims one.

use crate::{channels::Purpose, stream::Owned, turn::Loop};
use tailcast_copy::{Standing, Tenancy};
use tailcast_proto::{
    ShardKey,
    lease::{Claim, Claimant, Lease},
    message::Message,
};

impl Loop {
    /// Changes our replica of the lease, and tells every writer of the shard what it is now.
    pub fn take_claim(&mut self, key: ShardKey, claim: Claim, by: Claimant) {
        let Some(lane) = self.streams.lane(key) else { return };
        let before = lane.reader().lease(key.shard);
        let lease: Lease = before.after(claim, by);
        lane.put_lease(key.shard, lease, self.now);
        self.counters.leases_poisoned += u64::from(lease.successor > before.successor);
        self.counters.leases_seized += u64::from(claim == Claim::Seize && lease != before);
        let writers = self
            .channels
            .iter()
            .filter(|(_, purpose)| matches!(purpose, Purpose::Replica(other) if *other == key));
        writers.for_each(|(channel, _)| self.hub.write(*channel, Message::Lease(lease).encode()));
        if let (Some(me), Some((Owned { tenancy: Some(tenancy), .. }, _))) =
            (self.cluster.me, self.streams.owned(key))
        {
            tenancy.hear(me, lease, self.now);
            self.streams.mark_due(key);
        }
    }

    /// Claims the lease from this node's own replica, and gives the shard up if a successor has come.
    pub fn keep_lease(&mut self, key: ShardKey) {
        let Some((Owned { tenancy: Some(tenancy), .. }, _)) = self.streams.owned(key) else { return };
        if tenancy.standing() == Standing::Lost {
            self.counters.leases_lost += 1;
            return self.release(key);
        }
        if let Some(claim) = self.cluster.me.and_then(|me| tenancy.next_claim(me, self.now)) {
            let claimant = tenancy.claimant;
            self.take_claim(key, claim, claimant);
        }
    }

    /// Saves a successor the wait to seize it.
    pub fn give_up_lease(&mut self, owned: &Owned) {
        if let Some(Tenancy { claimant, .. }) = owned.tenancy {
            let message = Message::Claim(Claim::Release, claimant).encode();
            owned.spread.channels().for_each(|channel| self.hub.write(channel, message.clone()));
            self.take_claim(owned.shard.key, Claim::Release, claimant);
        }
    }
}

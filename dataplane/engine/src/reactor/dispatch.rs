//! Passes each event to the component that it is for, and one component's effects on to the next.

use super::{
    blocking_pool::{BlockingPool, Outcome},
    devices::DiskTag,
};
use crate::{
    cache::{Lanes, Refill, replica, serve_refill},
    common::{ChannelOwner, Context, Ownership},
    fetch::Fetcher,
    session::Request,
    shard::{LeaseStep, Located, Shards, WriteStep},
};
use tailcast_proto::{
    ShardKey,
    lease::Claim,
    message::{Message, Refusal, Target},
};
use tailcast_quic::ChannelId;
use tailcast_store::{Disk, Done};

/// Borrows the components for one event, and keeps nothing.
pub(super) struct Dispatch<'a> {
    pub shards: &'a mut Shards,
    pub fetcher: &'a mut Fetcher,
    pub lanes: &'a mut Lanes,
    pub refill: &'a mut Refill,
    pub disk: &'a mut Disk<DiskTag>,
    pub pool: &'a mut BlockingPool,
    pub cx: Context<'a>,
}

/// The shard can no longer be written here, and must be released.
pub(super) struct Lost;

impl Dispatch<'_> {
    /// A channel that a component has taken is ready.
    pub fn handle_ready(&mut self, channel: ChannelId, owner: ChannelOwner) {
        match owner {
            ChannelOwner::Nobody => {}
            ChannelOwner::Producer(key) => self.shards.receive_appends(channel, key, &mut self.cx),
            ChannelOwner::Reader(_) => {
                self.fetcher.handle_ready(channel, &mut self.cx);
                while let Some((key, synced)) = self.fetcher.poll_synced() {
                    self.shards.handle_synced(key, &synced, self.cx.now);
                }
            }
            ChannelOwner::Replica(key) => self.receive_as_replica(channel, key),
            ChannelOwner::Shard(key) => self.shards.mark_due(key),
            ChannelOwner::Refill => self.refill.handle_batch(channel, self.lanes, &mut self.cx),
        }
    }

    /// A heartbeat has arrived from the shard's parent.
    pub fn handle_heartbeat(&mut self, key: ShardKey) {
        if let Some(heartbeat) = self.shards.receive_heartbeat(key, &mut self.cx) {
            self.fetcher.send_heartbeat(key, heartbeat, &mut self.cx);
        }
    }

    /// A peer has opened a channel, and has the right to what it asks for.
    pub fn handle_request(&mut self, channel: ChannelId, request: Request) {
        if self.serve(channel, request).is_none() {
            self.cx.refuse_not_here(channel);
        }
    }

    /// `None` if this loop does not have the shard.
    fn serve(&mut self, channel: ChannelId, request: Request) -> Option<()> {
        let cx = &mut self.cx;
        match request {
            Request::Produce { key, producer } => self.shards.add_producer(channel, key, producer, cx),
            Request::Read { key, range, is_copy } => {
                _ = self.fetcher.begin_range(channel, self.shards.view(key, cx.now)?, range, is_copy, cx);
            }
            Request::Fetch { key, range } => {
                _ = self.fetcher.begin_fetch(channel, self.shards.view(key, cx.now)?, range, cx);
            }
            Request::Follow(follow) => {
                _ = self.fetcher.begin_feed(channel, self.shards.view(follow.key, cx.now)?, &follow, cx);
            }
            Request::Locate { key, target } => self.locate(channel, key, target)?,
            Request::Stat(key) => _ = cx.answer(channel, &Message::Head(self.shards.head(key)?)),
            Request::Trim { key, before } => {
                _ = cx.answer(channel, &self.shards.allow_trim_before(key, before)?)
            }
            Request::Replicate(key) => {
                self.lanes.lane(key)?;
                cx.channels.assign(channel, ChannelOwner::Replica(key));
                self.receive_as_replica(channel, key);
            }
            Request::Refill { key, stride, member, position } => {
                cx.answer(channel, &serve_refill(self.lanes, cx.cluster, key, stride, member, position));
            }
        }
        Some(())
    }

    fn locate(&mut self, channel: ChannelId, key: ShardKey, target: Target) -> Option<()> {
        match self.shards.locate(key, target)? {
            Located::At(mark) => _ = self.cx.answer(channel, &Message::Mark(mark)),
            Located::Search(seek) => {
                if !self.pool.try_search(Some(channel), seek) {
                    self.cx.refuse(channel, Refusal::Busy, "the node has too many seeks under way");
                }
            }
        }
        Some(())
    }

    fn receive_as_replica(&mut self, channel: ChannelId, key: ShardKey) {
        for lease in replica::receive(self.lanes, channel, key, &mut self.cx) {
            self.shards.handle_lease(key, lease, &self.cx);
        }
    }

    pub fn handle_disk_job(&mut self, tag: DiskTag, done: Done) {
        match tag {
            DiskTag::Append(append) => {
                let lane = self.lanes.lane(append.key());
                if let Some(index) = self.shards.handle_appended(append, done, lane, &mut self.cx) {
                    self.pool.try_search(None, index);
                }
            }
            DiskTag::Read(block) => {
                let shard = self.shards.view(block.shard, self.cx.now).map(|view| view.shard);
                self.fetcher.handle_block(block, done, shard, &mut self.cx);
            }
        }
    }

    /// A search's channel must still be open.
    pub fn handle_outcome(&mut self, outcome: Outcome) {
        match outcome {
            Outcome::Found(Some(channel), mark) => _ = self.cx.answer(channel, &Message::Mark(mark)),
            Outcome::Found(None, _) => {}
            Outcome::Removed(removal, result) => self.shards.handle_removed(&removal, result),
        }
    }

    /// The loop must not own the shard already.
    pub fn own(&mut self, ownership: Ownership) {
        let key = ownership.key;
        if let Some(lane) = self.lanes.lane(key) {
            self.shards.own(ownership, lane, &self.cx);
            self.fetcher.add_shard(key, self.cx.now);
        }
    }

    /// Stops writing a shard. `channels` are those that end with it.
    pub fn release(&mut self, key: ShardKey, channels: Vec<(ChannelId, ChannelOwner)>) {
        if let Some(claimant) = self.shards.release(key, &mut self.cx) {
            replica::claim(self.lanes, key, Claim::Release, claimant, &mut self.cx);
        }
        self.fetcher.remove_shards(|other| other == key);
        self.close_channels(channels);
    }

    /// Producers and readers are sent to look for the shard's new owner.
    pub fn close_channels(&mut self, channels: Vec<(ChannelId, ChannelOwner)>) {
        for (channel, owner) in channels {
            match owner {
                ChannelOwner::Shard(_) => self.cx.close(channel),
                _ => self.cx.refuse_not_here(channel),
            };
        }
    }

    /// Moves a due shard on: it takes what has arrived, starts its next append, and passes its new bytes to its
    /// readers and replicas.
    pub fn advance_shard(&mut self, key: ShardKey) -> Result<(), Lost> {
        let cx = &mut self.cx;
        match self.shards.receive_from_replicas(key, cx) {
            None => {}
            Some(LeaseStep::Claim(claim, by)) => {
                let lease = replica::claim(self.lanes, key, claim, by, cx);
                lease.into_iter().for_each(|lease| self.shards.handle_lease(key, lease, cx));
            }
            Some(LeaseStep::Lost) => {
                cx.counters.leases_lost += 1;
                return Err(Lost);
            }
        }
        let Some(lane) = self.lanes.lane(key).filter(|_| self.shards.owns(key)) else { return Ok(()) };
        if let Some(heartbeat) = self.shards.receive_from_upstream(key, lane, cx) {
            self.fetcher.send_heartbeat(key, heartbeat, cx);
        }
        match self.shards.write(key, cx) {
            WriteStep::Idle => {}
            WriteStep::Append(append, job) => self.disk.push(DiskTag::Append(append), job),
            WriteStep::Fenced => return Err(Lost),
        }
        self.fetcher.wake(key, self.shards.copy_period(key.stream), cx.now);
        if let Some(head) = self.shards.replicate(key, cx) {
            self.lanes.put_head(key, head);
        }
        self.lanes.note_use(key.stream);
        Ok(())
    }

    /// Returns whether any reader ran.
    pub fn run_readers(&mut self) -> bool {
        let now = self.cx.now;
        self.fetcher.run(|key| self.shards.view(key, now), &mut self.cx)
    }

    /// Starts the work that waits for a rate or for another thread.
    pub fn start_background_work(&mut self) {
        while let Some((block, job)) = self.fetcher.poll_disk_read(&mut self.cx) {
            self.disk.push(DiskTag::Read(block), job);
        }
        while let Some(removal) = self.shards.poll_removal() {
            self.pool.remove(removal);
        }
        self.refill.request_batch(self.lanes, &mut self.cx);
        self.shards.fetch_history(&mut self.cx);
    }

    /// Gives their tick to the shards whose time it is.
    pub fn tick_shards(&mut self) {
        let now = self.cx.now;
        let Some((keys, period)) = self.shards.poll_ticks(now) else { return };
        self.fetcher.tick(keys.iter().filter_map(|key| self.shards.view(*key, now)), period, &mut self.cx);
        let is_copying_before = |key, offset| self.fetcher.is_copying_before(key, offset);
        for (key, head) in self.shards.tick(&keys, is_copying_before, &mut self.cx) {
            self.lanes.put_head(key, head);
        }
    }
}

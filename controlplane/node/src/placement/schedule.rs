//! The schedule that this node goes by. The other nodes keep the scheduler's last one, so operations outlive it.

use crate::{
    change_log::{ChangeLog, Topic},
    lock::lock,
    membership::Membership,
    trigger::Trigger,
};
use std::sync::{Arc, Mutex};
use tailcast_schedule::{Owners, Schedule};

#[derive(PartialEq)]
enum Current {
    /// This node has made it as the scheduler, and tells the others.
    Own(Arc<Schedule>),
    Followed(Arc<Schedule>),
}

impl Current {
    fn schedule(&self) -> Arc<Schedule> {
        let (Self::Own(schedule) | Self::Followed(schedule)) = self;
        schedule.clone()
    }
}

pub struct ScheduleStore {
    membership: Arc<Membership>,
    changes: Arc<ChangeLog>,
    trigger: Arc<Trigger>,
    /// The view is read under this lock, so a schedule is replaced only by a node that has the part for it.
    current: Mutex<Current>,
}

impl ScheduleStore {
    pub fn new(membership: Arc<Membership>, changes: Arc<ChangeLog>, trigger: Arc<Trigger>) -> Self {
        Self { membership, changes, trigger, current: Mutex::new(Current::Followed(Arc::default())) }
    }

    pub fn owners(&self) -> Owners {
        let current = lock(&self.current);
        Owners::new(self.membership.view(), current.schedule())
    }

    /// The owners to take shards by, and a generation that is no newer than they are. `None` until the node has joined.
    pub fn complete_owners(&self) -> Option<(Owners, u64)> {
        let generation = self.trigger.generation();
        let current = lock(&self.current);
        Some((Owners::new(self.membership.complete_view()?, current.schedule()), generation))
    }

    /// The schedule, if this node has made it.
    pub fn own(&self) -> Option<Arc<Schedule>> {
        match &*lock(&self.current) {
            Current::Own(schedule) => Some(schedule.clone()),
            Current::Followed(_) => None,
        }
    }

    /// Takes the schedule of another node of the cluster, unless this one is the link prober and so follows none.
    pub fn follow(&self, schedule: Schedule) {
        let mut current = lock(&self.current);
        if !self.membership.view().is_link_prober() {
            self.replace(&mut current, Current::Followed(Arc::new(schedule)));
        }
    }

    /// Keeps the schedule, but stops telling it to others.
    pub(super) fn resign(&self) {
        let mut current = lock(&self.current);
        *current = Current::Followed(current.schedule());
    }

    /// Replaces the schedule with the one that `revise` makes, if any, and if this node is the scheduler.
    pub(super) fn revise(&self, revise: impl FnOnce(&Owners) -> Option<Schedule>) {
        let mut current = lock(&self.current);
        let owners = Owners::new(self.membership.view(), current.schedule());
        if owners.view().is_scheduler()
            && let Some(schedule) = revise(&owners)
        {
            self.replace(&mut current, Current::Own(Arc::new(schedule)));
        }
    }

    fn replace(&self, current: &mut Current, new: Current) {
        if *current != new {
            *current = new;
            self.changes.announce(Topic::Schedule);
            self.trigger.replan();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::Bench;

    #[tokio::test]
    async fn only_the_scheduler_offers_a_schedule_and_it_follows_no_other() {
        let Bench { schedule, membership, .. } = &Bench::shared();
        schedule.revise(|_| Some(Schedule::default()));
        assert!(schedule.own().is_none());
        membership.stand_alone().await;
        schedule.revise(|_| Some(Schedule::default()));
        schedule.follow(Schedule::default());
        assert!(schedule.own().is_some());
        schedule.resign();
        assert!(schedule.own().is_none());
    }
}

//! Decides which small appends share a sync.
//!
//! A sync of its own is quickest for an append, and costs the processor as much as ten appends that share one. So a few
//! appends run alone. Beyond that they form a group, and those that arrive while it runs form the next.

use super::Job;
use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

/// It bounds the files that a group opens, and the time until its first append is answered.
const MAX_GROUP: usize = 256;
/// A shared sync also waits for what other programs have written to the file system. After one that takes this long,
/// appends run alone for a while, which doubles each time that it happens again.
const SLOW_SYNC: Duration = Duration::from_millis(500);
const FIRST_PAUSE: Duration = Duration::from_secs(5);
const LONGEST_PAUSE: Duration = Duration::from_secs(600);

pub(super) enum Start<T> {
    Alone(T, Job),
    Group(Vec<(T, Job)>),
}

pub(super) struct Grouper<T> {
    /// The most that run alone at once.
    lone_limit: usize,
    waiting: VecDeque<(T, Job)>,
    is_group_running: bool,
    /// When the last pause ends, and how long it is.
    pause: Option<(Instant, Duration)>,
}

impl<T> Grouper<T> {
    pub fn new(lone_limit: usize) -> Self {
        Self { lone_limit, waiting: VecDeque::new(), is_group_running: false, pause: None }
    }

    /// The job has a [`Job::group_device`].
    pub fn push(&mut self, tag: T, job: Job) {
        self.waiting.push_back((tag, job));
    }

    pub fn is_group_running(&self) -> bool {
        self.is_group_running
    }

    /// What to start next, while `running` appends run alone.
    pub fn poll(&mut self, running: usize) -> Option<Start<T>> {
        let device = self.waiting.front().filter(|_| !self.is_group_running)?.1.group_device();
        if running + self.waiting.len() <= self.lone_limit
            || self.pause.is_some_and(|(until, _)| Instant::now() < until)
        {
            return self.waiting.pop_front().map(|(tag, job)| Start::Alone(tag, job));
        }
        let mut group = Vec::new();
        for (tag, job) in std::mem::take(&mut self.waiting) {
            match job.group_device() == device && group.len() < MAX_GROUP {
                true => group.push((tag, job)),
                false => self.waiting.push_back((tag, job)),
            }
        }
        self.is_group_running = true;
        Some(Start::Group(group))
    }

    pub fn handle_group_finished(&mut self, sync_time: Duration) {
        self.is_group_running = false;
        if sync_time < SLOW_SYNC {
            return;
        }
        let now = Instant::now();
        let recent = self.pause.filter(|(until, _)| now < *until + LONGEST_PAUSE);
        let time = recent.map_or(FIRST_PAUSE, |(_, time)| LONGEST_PAUSE.min(2 * time));
        self.pause = Some((now + time, time));
        tracing::warn!(
            "a sync that many shards shared took {} ms, so each has its own for the next {} s; if other programs \
             write much to this file system, give the node its own or set `disk.group_commit = false`",
            sync_time.as_millis(),
            time.as_secs()
        );
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Device, disk::Work};

    fn push(grouper: &mut Grouper<u64>, devices: &[u64]) {
        for &device in devices {
            let bytes = vec![1].into();
            let job = Job {
                work: Work::Append,
                path: "f".into(),
                device: Some(Device(device)),
                at: 1,
                file: None,
                bytes,
            };
            grouper.push(device, job);
        }
    }

    /// The devices of each group that starts. An append that runs alone counts as an empty one.
    fn started(grouper: &mut Grouper<u64>, running: usize) -> Vec<Vec<u64>> {
        let devices = |start| match start {
            Start::Alone(..) => Vec::new(),
            Start::Group(group) => group.into_iter().map(|(device, _)| device).collect(),
        };
        std::iter::from_fn(|| grouper.poll(running)).map(devices).collect()
    }

    #[test]
    fn a_few_run_alone_and_more_wait_for_a_group_of_their_own_device() {
        let mut grouper = Grouper::new(2);
        push(&mut grouper, &[1, 1]);
        assert_eq!(started(&mut grouper, 0), vec![Vec::<u64>::new(); 2]);
        push(&mut grouper, &[1, 2, 1]);
        assert_eq!(started(&mut grouper, 2), [[1, 1]]);
        push(&mut grouper, &[2; MAX_GROUP]);
        assert!(started(&mut grouper, 0).is_empty());
        grouper.handle_group_finished(Duration::ZERO);
        assert_eq!(started(&mut grouper, 0), [[2; MAX_GROUP]]);
    }

    #[test]
    fn after_a_slow_sync_all_run_alone() {
        let mut grouper = Grouper::new(0);
        (0..7).for_each(|_| grouper.handle_group_finished(SLOW_SYNC));
        push(&mut grouper, &[1, 1, 1]);
        assert_eq!(started(&mut grouper, 0), vec![Vec::<u64>::new(); 3]);
    }
}

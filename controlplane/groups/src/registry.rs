//! The groups that this node coordinates. Each has a task, which takes all the calls that wait, writes the group's
//! file once for them, and then answers.

use crate::{
    files::{Versions, key_of, names_in},
    group::{Change, Command, Group, Overview, Saved},
    membership::Reply,
};
use anyhow::Result;
use std::{
    collections::{HashMap, hash_map::Entry},
    path::PathBuf,
    sync::{Arc, Mutex, MutexGuard, PoisonError, Weak},
    time::{Duration, Instant},
};
use tailcast_api::group::{GroupError, GroupErrorKind as Kind, Scope};
use tailcast_config::units::now_ms;
use tokio::{
    sync::{Notify, mpsc, oneshot},
    task::spawn_blocking,
    time::timeout_at,
};

const MAX_GROUPS: usize = 50_000;
/// Of one group.
const MAX_WAITING_CALLS: usize = 20_000;
/// A group with neither members nor positions is deleted after this.
const VACANT_FOR: Duration = Duration::from_secs(600);
const RETRY_AFTER: Duration = Duration::from_secs(5);

type Answer = oneshot::Sender<Reply>;
type Request = (Command, Scope, Answer);

struct Handle {
    requests: mpsc::Sender<Request>,
    overview: Option<Arc<Overview>>,
}

/// Dropping it ends the tasks, whose callers then try again.
pub struct Registry {
    directory: PathBuf,
    is_shared: bool,
    /// By the name of the group's directory.
    groups: Mutex<HashMap<String, Handle>>,
    /// Some positions have changed.
    committed: Arc<Notify>,
}

pub fn unavailable(error: anyhow::Error) -> GroupError {
    Kind::Unavailable.because(format!("{error:#}"))
}

pub async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T, GroupError> {
    spawn_blocking(work).await.map_err(Into::into).flatten().map_err(unavailable)
}

impl Registry {
    pub fn new(directory: PathBuf, is_shared: bool, committed: Arc<Notify>) -> Arc<Self> {
        Arc::new(Self { directory, is_shared, groups: Mutex::default(), committed })
    }

    fn groups(&self) -> MutexGuard<'_, HashMap<String, Handle>> {
        self.groups.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn overviews(&self) -> Vec<Arc<Overview>> {
        self.groups().values().filter_map(|handle| handle.overview.clone()).collect()
    }

    /// Takes up the groups in the storage that it does not have yet. One that cannot be read fails when it is called.
    pub async fn scan(self: &Arc<Self>) -> Result<(), GroupError> {
        let this = self.clone();
        let found = blocking(move || {
            let mut keys = names_in(&this.directory)?;
            keys.retain(|key| !this.groups().contains_key(key));
            Ok(keys
                .iter()
                .filter_map(|key| Versions(this.directory.join(key)).load().ok()?)
                .collect::<Vec<_>>())
        });
        for (number, saved) in found.await? {
            let Saved { copy, .. } = &saved;
            let name = copy.group.clone();
            if let Entry::Vacant(entry) = self.groups().entry(key_of(&name)) {
                let group = Group::new(name.clone(), Some(saved), Instant::now());
                entry.insert(self.spawn(&name, Some((number, group))));
            }
        }
        self.committed.notify_one();
        Ok(())
    }

    pub fn send(
        self: &Arc<Self>,
        name: &str,
        command: Command,
        scope: Scope,
    ) -> Result<oneshot::Receiver<Reply>, GroupError> {
        let mut groups = self.groups();
        let key = key_of(name);
        if groups.len() >= MAX_GROUPS && !groups.contains_key(&key) {
            return Err(Kind::TooLarge.because(format!(
                "the cluster has {MAX_GROUPS} groups already; remove some with `tailcast group delete`"
            )));
        }
        let (answer, reply) = oneshot::channel();
        let handle = groups.entry(key).or_insert_with(|| self.spawn(name, None));
        let sent = handle.requests.try_send((command, scope, answer));
        sent.map(|()| reply)
            .map_err(|_| Kind::Unavailable.because("the coordinator's storage is behind the group's calls"))
    }

    fn spawn(self: &Arc<Self>, name: &str, loaded: Option<Loaded>) -> Handle {
        let (requests, receiver) = mpsc::channel(MAX_WAITING_CALLS);
        let overview = loaded.as_ref().map(|(_, group)| group.overview().into());
        let key = key_of(name);
        let task = GroupTask {
            registry: Arc::downgrade(self),
            versions: Versions(self.directory.join(&key)),
            is_shared: self.is_shared,
            key,
            name: name.into(),
            loaded,
        };
        tokio::spawn(task.run(receiver));
        Handle { requests, overview }
    }
}

/// The number of a group's file, and the group.
type Loaded = (u64, Group<Answer>);

struct GroupTask {
    registry: Weak<Registry>,
    versions: Versions,
    is_shared: bool,
    key: String,
    name: String,
    /// `None` after a failure, until the file has been read again.
    loaded: Option<Loaded>,
}

impl GroupTask {
    async fn run(mut self, mut receiver: mpsc::Receiver<Request>) {
        let mut requests = Vec::new();
        let mut used_at = Instant::now();
        loop {
            let wake_at = match &self.loaded {
                Some((_, group)) if group.is_vacant() => Some(used_at + VACANT_FOR),
                Some((_, group)) => group.check_at(),
                None => Some(Instant::now() + RETRY_AFTER),
            };
            let receiving = receiver.recv_many(&mut requests, MAX_WAITING_CALLS);
            let received = match wake_at {
                Some(at) => timeout_at(at.into(), receiving).await.ok(),
                None => Some(receiving.await),
            };
            if received == Some(0) {
                return;
            }
            if received.is_some() || self.loaded.as_ref().is_none_or(|(_, group)| !group.is_vacant()) {
                used_at = Instant::now();
            }
            if let Err(error) = self.serve(&mut requests, used_at.elapsed() >= VACANT_FOR).await {
                let unanswered =
                    self.loaded.take().into_iter().flat_map(|(_, mut group)| group.take_replies());
                let unanswered =
                    unanswered.map(|(answer, _)| answer).chain(requests.drain(..).map(|it| it.2));
                unanswered.for_each(|answer| drop(answer.send(Err(error.clone()))));
            }
            if self.loaded.as_ref().is_some_and(|(_, group)| !group.exists()) && self.retire(&receiver) {
                return;
            }
        }
    }

    async fn serve(&mut self, requests: &mut Vec<Request>, is_expired: bool) -> Result<(), GroupError> {
        let are_heartbeats = !requests.is_empty()
            && requests.iter().all(|(command, ..)| matches!(command, Command::Heartbeat(_)));
        let known = self.loaded.as_ref().map(|(number, _)| *number);
        if known.is_none() || (self.is_shared && !are_heartbeats) {
            self.reload(known).await?;
        }
        let Some((number, group)) = &mut self.loaded else { return Ok(()) };
        let now = Instant::now();
        for (command, scope, answer) in requests.drain(..) {
            group.handle(answer, command, &scope, now, now_ms());
        }
        group.advance(now);
        if is_expired {
            group.expire(now);
        }
        let change = group.take_change();
        let is_changed = change.is_some();
        if let Some(change) = change {
            let versions = self.versions.clone();
            let last = *number;
            *number = blocking(move || match change {
                Change::Save(saved) => versions.save(last, &saved),
                Change::Remove => versions.remove(last).map(|()| 0),
            })
            .await?;
        }
        if let Some(registry) = self.registry.upgrade().filter(|_| is_changed || !are_heartbeats) {
            let overview = group.exists().then(|| group.overview().into());
            registry.groups().entry(self.key.clone()).and_modify(|handle| handle.overview = overview);
            if is_changed {
                registry.committed.notify_one();
            }
        }
        group.take_replies().for_each(|(answer, reply)| drop(answer.send(reply)));
        Ok(())
    }

    /// Reads the file, unless its number is `known`.
    async fn reload(&mut self, known: Option<u64>) -> Result<(), GroupError> {
        let versions = self.versions.clone();
        let loading =
            blocking(move || (Some(versions.latest()?) != known).then(|| versions.load()).transpose());
        if let Some(found) = loading.await? {
            let (number, saved) = found.unzip();
            self.loaded = Some((number.unwrap_or(0), Group::new(self.name.clone(), saved, Instant::now())));
        }
        Ok(())
    }

    /// Returns whether no call waits, and none can come.
    fn retire(&self, receiver: &mpsc::Receiver<Request>) -> bool {
        let Some(registry) = self.registry.upgrade() else { return true };
        let mut groups = registry.groups();
        receiver.is_empty() && groups.remove(&self.key).is_some()
    }
}

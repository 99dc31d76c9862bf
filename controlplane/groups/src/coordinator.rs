//! Taking a call on any node: passing it on to the coordinator, or serving it there.

use crate::{
    copier::Copier,
    copies::Copies,
    group::{Command, check_scope},
    host::{Host, Place},
    membership::Reply,
    positions::Streams,
    registry::{Registry, blocking},
};
use std::{
    collections::{BTreeMap, BTreeSet},
    path::{Path, PathBuf},
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};
use tailcast_api::{
    AdminClient,
    group::{
        AnyCall, AnyReply, Call, Commit, Describe, Description, Export, GroupCopy, GroupError,
        GroupErrorKind as Kind, GroupRequest, MAX_GROUP_NAME_BYTES, Move, Moved, Scope, StoreCopies, Summary,
    },
};
use tailcast_proto::Name;
use tokio::{
    sync::Notify,
    task::JoinSet,
    time::{sleep, timeout},
};

/// How soon a node notices that it has become the coordinator, or that another has.
const LOOK_EVERY: Duration = Duration::from_millis(250);
const LONGEST_WAIT: Duration = Duration::from_secs(24 * 3600);
/// A cluster that a group moves from has this long to answer.
const EXPORT_WAIT: Duration = Duration::from_secs(2);

/// What a node has only while it is the coordinator.
struct Active {
    registry: Arc<Registry>,
    _copier: JoinSet<()>,
}

pub struct Groups {
    host: Arc<dyn Host>,
    directory: PathBuf,
    copies: Copies,
    active: Mutex<Option<Active>>,
}

fn no_coordinator() -> GroupError {
    Kind::Unavailable.because("the cluster's coordinator is changing; see `tailcast node list` if that lasts")
}

impl Groups {
    /// `storage` is the cluster's.
    pub fn start(host: Arc<dyn Host>, storage: &Path) -> Arc<Self> {
        let copies = Copies(storage.join("group-copies"));
        let groups =
            Arc::new(Self { host, directory: storage.join("groups"), copies, active: Mutex::default() });
        let weak = Arc::downgrade(&groups);
        tokio::spawn(async move {
            while weak.upgrade().map(|groups| groups.registry()).is_some() {
                sleep(LOOK_EVERY).await;
            }
        });
        groups
    }

    /// `None` unless this node is the coordinator.
    fn registry(&self) -> Option<Arc<Registry>> {
        let mut active = self.active.lock().unwrap_or_else(PoisonError::into_inner);
        if !matches!(self.host.coordinator(), Place::Here) {
            *active = None;
            return None;
        }
        let activate = || {
            let committed = Arc::new(Notify::new());
            let registry = Registry::new(self.directory.clone(), self.host.is_shared(), committed.clone());
            let copier = Copier::new(self.host.clone(), registry.clone());
            let scanned = registry.clone();
            let copying = async move {
                while scanned.scan().await.is_err() {
                    sleep(LOOK_EVERY).await;
                }
                copier.run(committed).await;
            };
            Active { registry, _copier: JoinSet::from_iter([copying]) }
        };
        Some(active.get_or_insert_with(activate).registry.clone())
    }

    pub fn is_coordinator(&self) -> bool {
        matches!(self.host.coordinator(), Place::Here)
    }

    /// `scope` is that of the request's sender, who may be a node that passes it on.
    pub async fn call(&self, mut request: GroupRequest, scope: Scope) -> Reply {
        let wait = Duration::from_millis(request.wait_ms).min(LONGEST_WAIT);
        request.wait_ms = wait.as_millis() as u64;
        let is_forwarded = request.forwarded_for.is_some();
        let scope = request.forwarded_for.take().unwrap_or(scope);
        match (self.host.coordinator(), request.call) {
            (_, AnyCall::StoreCopies(copies)) => self.store_copies(copies).await.map(AnyReply::StoreCopies),
            (Place::Here, call) => {
                let waits = matches!(call, AnyCall::Join(_) | AnyCall::Sync(_) | AnyCall::Heartbeat(_));
                let serving = self.serve(&request.group, call, scope);
                if !waits {
                    return serving.await;
                }
                timeout(wait, serving)
                    .await
                    .map_err(|_| Kind::StillWaiting.because("the group has not answered yet"))?
            }
            (Place::There(instance, admin), call) if !is_forwarded => {
                self.forward(instance, &admin, &GroupRequest { call, forwarded_for: Some(scope), ..request })
                    .await
            }
            _ => Err(no_coordinator()),
        }
    }

    /// It gives up as soon as that node is no longer the coordinator.
    async fn forward(&self, instance: u64, admin: &AdminClient, request: &GroupRequest) -> Reply {
        let moved = async {
            while matches!(self.host.coordinator(), Place::There(now, _) if now == instance) {
                sleep(LOOK_EVERY).await;
            }
        };
        tokio::select! {
            reply = admin.group_request(request) => reply,
            () = moved => Err(no_coordinator()),
        }
    }

    async fn serve(&self, group: &str, call: AnyCall, scope: Scope) -> Reply {
        if !(1..=MAX_GROUP_NAME_BYTES).contains(&group.len()) && !matches!(call, AnyCall::List(_)) {
            return Err(
                Kind::InvalidName.because(format!("a group's name has 1 to {MAX_GROUP_NAME_BYTES} bytes"))
            );
        }
        let command = match call {
            AnyCall::Join(join) => Command::Join(join),
            AnyCall::Sync(sync) => Command::Sync(sync),
            AnyCall::Heartbeat(heartbeat) => Command::Heartbeat(heartbeat),
            AnyCall::Leave(leave) => Command::Leave(leave.0),
            AnyCall::Commit(Commit { caller, positions, cleared }) => {
                Command::Commit { caller, cleared, positions: self.streams().store(positions, &scope).await? }
            }
            AnyCall::DeletePositions(shards) => Command::DeletePositions(shards.0),
            AnyCall::Delete(_) => Command::Delete,
            AnyCall::Export(_) => Command::Export,
            AnyCall::FetchPositions(_) => {
                let (copy, _) = Export::reply(self.ask(group, Command::Export, scope).await?)?;
                return self.streams().resume(group, copy.positions).await.map(AnyReply::FetchPositions);
            }
            AnyCall::Describe(_) => return self.describe(group, scope).await.map(AnyReply::Describe),
            AnyCall::List(_) => return self.list(&scope).await.map(AnyReply::List),
            AnyCall::Move(order) => {
                return self.move_here(group, &order, scope).await.map(AnyReply::Move);
            }
            AnyCall::StoreCopies(copies) => {
                return self.store_copies(copies).await.map(AnyReply::StoreCopies);
            }
        };
        self.ask(group, command, scope).await
    }

    fn streams(&self) -> Streams<'_> {
        Streams::new(&*self.host)
    }

    async fn ask(&self, group: &str, command: Command, scope: Scope) -> Reply {
        let reply = self.registry().ok_or_else(no_coordinator)?.send(group, command, scope)?;
        reply.await.map_err(|_| no_coordinator())?
    }

    async fn describe(&self, group: &str, scope: Scope) -> Result<Description, GroupError> {
        let description = Describe::reply(self.ask(group, Command::Describe, scope.clone()).await?)?;
        let (copy, _) = Export::reply(self.ask(group, Command::Export, scope).await?)?;
        Ok(Description { positions: self.streams().live(&copy.positions), ..description })
    }

    async fn list(&self, scope: &Scope) -> Result<Vec<Summary>, GroupError> {
        let registry = self.registry().ok_or_else(no_coordinator)?;
        registry.scan().await?;
        let mut overviews = registry.overviews();
        overviews.retain(|overview| check_scope(scope, overview.streams.iter()).is_ok());
        overviews.sort_by(|a, b| a.copy.group.cmp(&b.copy.group));
        let mut streams = self.streams();
        let summaries = overviews.iter().map(|overview| Summary {
            name: overview.copy.group.clone(),
            state: overview.state,
            protocol_type: overview.protocol_type.clone(),
            members: overview.members,
            positions: streams.live(&overview.copy.positions),
        });
        Ok(summaries.collect())
    }

    async fn store_copies(&self, StoreCopies { from, copies }: StoreCopies) -> Result<(), GroupError> {
        let store = self.copies.clone();
        blocking(move || copies.iter().try_for_each(|copy| store.store(&from, copy))).await
    }

    async fn move_here(&self, group: &str, order: &Move, scope: Scope) -> Result<Moved, GroupError> {
        let from = &order.from;
        let here = self.host.cluster();
        if from == here {
            return Err(Kind::InvalidName.because(format!(
                "this is cluster {here}; give `--server` a node of the cluster that the group moves to"
            )));
        }
        let (copy, members_there) = self.last_commit(group, from).await?;
        let mut streams = self.streams();
        let mut positions = copy.positions;
        let mut shards = BTreeMap::new();
        let mut left_out = BTreeSet::new();
        positions.retain_mut(|stored| {
            let stream = streams.of(stored).filter(|stream| stream.is_held_by(here));
            let Some(stream) = stream else {
                left_out.insert(stored.position.stream.clone());
                return false;
            };
            shards.insert(stream.name.clone(), stream.shards);
            stored.incarnation = stream.local.incarnation;
            true
        });
        if positions.is_empty() {
            let text = format!(
                "no position of group {group:?} in cluster {from} is known for a stream that cluster {here} holds; \
                 check both names, or set the positions with `tailcast group reset`"
            );
            return Err(Kind::UnknownGroup.because(text));
        }
        check_scope(&scope, shards.keys().chain(&left_out))?;
        let (before, _) = Export::reply(self.ask(group, Command::Export, scope.clone()).await?)?;
        let mut replaced = streams.live(&before.positions);
        replaced.retain(|position| shards.contains_key(&position.stream));
        let moved = Moved {
            positions: streams.live(&positions),
            replaced,
            left_out,
            committed_ms: copy.committed_ms,
            members_there,
        };
        if order.is_dry_run {
            return Ok(moved);
        }
        let cleared =
            shards.iter().flat_map(|(name, count)| (0..*count).map(|shard| (name.clone(), shard))).collect();
        self.ask(group, Command::Commit { caller: None, cleared, positions }, scope).await.map(|_| moved)
    }

    /// From the cluster itself with its number of members, or if that gives no answer, as it has copied it here.
    async fn last_commit(&self, group: &str, from: &Name) -> Result<(GroupCopy, Option<usize>), GroupError> {
        if let Some(admin) = self.host.other_cluster(from)
            && let Ok(Ok((copy, members))) =
                timeout(EXPORT_WAIT, admin.group(group, Export, Duration::ZERO)).await
            && !copy.positions.is_empty()
        {
            return Ok((copy, Some(members)));
        }
        let store = self.copies.clone();
        let empty = GroupCopy { group: group.into(), committed_ms: 0, positions: Vec::new() };
        let from = from.clone();
        blocking(move || Ok((store.load(&from, &empty.group)?.unwrap_or(empty), None))).await
    }
}

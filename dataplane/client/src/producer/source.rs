//! Finding the stream's source, which a promotion may move to another cluster.
//!
//! A former source that runs names its successor. One that is dead or cut off cannot, so while appends fail or wait, a
//! task asks the other clusters that earlier look-ups have named.

use crate::{
    Error, ErrorKind,
    cluster::Cluster,
    epochs::{Histories, are_told},
};
use futures_util::{StreamExt, stream::FuturesUnordered};
use std::{
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};
use tailcast_api::{Access, Alternative};
use tailcast_proto::Term;
use tokio::{
    sync::{Notify, watch},
    task::JoinSet,
    time::{sleep, timeout},
};

/// The other clusters are asked at most this often, and have this long to answer.
const ASK_EVERY: Duration = Duration::from_millis(500);
const ANSWER_WAIT: Duration = Duration::from_secs(3);
/// The source is asked this often which clusters hold the stream.
const LEARN_EVERY: Duration = Duration::from_secs(30);
const MAX_OTHERS: usize = 32;

/// The source, as one look-up found it.
pub(super) struct Source {
    pub cluster: Cluster,
    pub access: Arc<Access>,
    pub histories: Histories,
}

impl Source {
    fn new(cluster: Cluster, access: Arc<Access>) -> Arc<Self> {
        Arc::new(Self { histories: Histories::new(cluster.clone(), access.clone()), cluster, access })
    }

    pub fn term(&self) -> Term {
        self.access.stream.term()
    }
}

pub(super) struct SourceFinder {
    known: Arc<Known>,
    _task: JoinSet<()>,
}

struct Known {
    source: watch::Sender<Arc<Source>>,
    /// Those of the latest look-up come first.
    others: Mutex<Vec<Alternative>>,
    doubted: Notify,
}

impl SourceFinder {
    pub fn new(cluster: Cluster, access: Arc<Access>) -> Self {
        let known = Arc::new(Known {
            others: Mutex::new(access.alternatives.clone()),
            source: watch::Sender::new(Source::new(cluster, access)),
            doubted: Notify::new(),
        });
        Self { _task: JoinSet::from_iter([known.clone().keep_current()]), known }
    }

    pub fn latest(&self) -> Arc<Source> {
        self.known.latest()
    }

    /// Looks the source up again.
    pub async fn refresh(&self) -> Result<Arc<Source>, Error> {
        let before = self.latest();
        match self.known.refresh().await {
            // A former source may have been dropped from the stream since.
            Err(error) if error.kind() == ErrorKind::UnknownStream => {
                self.known.ask_others().await;
                Some(self.latest()).filter(|source| source.term() > before.term()).ok_or(error)
            }
            found => found,
        }
    }

    /// Fails while a node of the source would refuse records that have attributes.
    pub async fn require_attributes(&self) -> Result<(), Error> {
        if are_told(&self.latest().access) || are_told(&self.refresh().await?.access) {
            return Ok(());
        }
        let text = format!(
            "cluster {} has a node of an earlier release, which cannot store headers and timestamps; upgrade it first",
            self.latest().access.cluster
        );
        Err(Error::new(ErrorKind::InvalidInput, text))
    }

    /// Has the other clusters asked soon whether one of them has been promoted.
    pub fn doubt(&self) {
        self.known.doubted.notify_one();
    }

    /// Returns once a source of a later term is known.
    pub async fn moved_beyond(&self, term: Term) {
        let _ = self.known.source.subscribe().wait_for(|source| source.term() > term).await;
    }
}

impl Known {
    fn latest(&self) -> Arc<Source> {
        self.source.borrow().clone()
    }

    fn others(&self) -> MutexGuard<'_, Vec<Alternative>> {
        self.others.lock().unwrap_or_else(PoisonError::into_inner)
    }

    async fn keep_current(self: Arc<Self>) {
        loop {
            match timeout(LEARN_EVERY, self.doubted.notified()).await {
                Ok(()) => self.ask_others().await,
                Err(_) => drop(self.refresh().await),
            }
            sleep(ASK_EVERY).await;
        }
    }

    async fn refresh(&self) -> Result<Arc<Source>, Error> {
        let known = self.latest();
        let access = known.cluster.look_up_again(&known.access.stream).await?;
        self.follow(known.cluster.clone(), access).await
    }

    async fn ask_others(&self) {
        let known = &self.latest();
        let others = self.others().clone();
        let others = others.iter().filter(|other| other.cluster != known.access.cluster);
        let clusters: Vec<Cluster> = others.filter_map(|other| known.cluster.other(other)).collect();
        let mut answers = FuturesUnordered::new();
        for cluster in clusters {
            answers.push(async move {
                let access = cluster.look_up_again(&known.access.stream).await;
                let access = access.ok().filter(|access| access.stream.term() > known.term())?;
                self.follow(cluster, access).await.ok()
            });
        }
        let _ = timeout(ANSWER_WAIT, async { while let Some(None) = answers.next().await {} }).await;
    }

    /// Goes from the answer of any cluster to the source that it names.
    async fn follow(&self, cluster: Cluster, access: Arc<Access>) -> Result<Arc<Source>, Error> {
        self.learn(&access.alternatives);
        let stream = &access.stream;
        if access.cluster == stream.source {
            return self.adopt(cluster, access);
        }
        let unreached = |why: &str| {
            Error::unavailable(format!(
                "the source of stream {} is cluster {}, and {why}",
                stream.name, stream.source
            ))
        };
        let listed = self.others().iter().find(|other| other.cluster == stream.source).cloned();
        let source = listed.and_then(|listed| cluster.other(&listed));
        let source =
            source.ok_or_else(|| unreached("its address is not known; see `tailcast topology show`"))?;
        match source.look_up_again(stream).await {
            Ok(there) if there.cluster == there.stream.source => {
                self.learn(&there.alternatives);
                self.adopt(source, there)
            }
            Ok(_) => Err(unreached("that names another; see `tailcast status` in both")),
            Err(error) if error.kind() == ErrorKind::Denied => Err(error),
            Err(error) => Err(unreached(&format!("it does not serve the stream: {error}"))),
        }
    }

    /// A look-up leaves out clusters that are down, so the earlier ones are kept too.
    fn learn(&self, latest: &[Alternative]) {
        let mut others = self.others();
        others.retain(|other| latest.iter().all(|new| new.cluster != other.cluster));
        others.splice(..0, latest.iter().cloned());
        others.truncate(MAX_OTHERS);
    }

    /// Takes the answer of a cluster that calls itself the source, unless a later one is known.
    fn adopt(&self, cluster: Cluster, access: Arc<Access>) -> Result<Arc<Source>, Error> {
        let stream = &access.stream;
        let mut former = None;
        self.source.send_if_modified(|known| {
            let is_news = stream.term() >= known.term() && known.access != access;
            if is_news {
                former = Some(std::mem::replace(known, Source::new(cluster, access.clone())));
            }
            is_news
        });
        if let Some(former) = former.filter(|former| former.access.stream.source != access.cluster) {
            let (from, to) = (&former.access.stream.source, &access.cluster);
            tracing::warn!(
                "the source of stream {} has moved from cluster {from} to cluster {to}",
                stream.name
            );
        }
        let latest = self.latest();
        if latest.term() > stream.term() {
            let text = format!(
                "cluster {} has not heard of the latest promotion of stream {}",
                access.cluster, stream.name
            );
            return Err(Error::unavailable(text));
        }
        Ok(latest)
    }
}

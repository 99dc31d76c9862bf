//! Tells the cluster how far a named consumer has come. One-sided reads leave no trace there, so nothing else can.

use super::cursor::{Cursor, Skip};
use crate::cluster::Cluster;
use std::{
    fmt,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};
use tailcast_api::{AdminClient, Boxed, Definition, Position, Progress};
use tailcast_proto::Name;
use tokio::{runtime::Handle, task::JoinSet};

const PERIOD: Duration = Duration::from_secs(5);
/// The longest that a last report delays a consumer's end.
const LAST_REPORT_WAIT: Duration = Duration::from_secs(2);

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

struct Report {
    admin: AdminClient,
    stream: Name,
    name: Name,
    progress: Mutex<Progress>,
    /// The sequences and offsets of the last report. It is held while one is sent, so that none overtakes a later one.
    sent: tokio::sync::Mutex<Vec<(u64, u64)>>,
}

impl Report {
    async fn send(&self, even_if_unchanged: bool) {
        let mut sent = self.sent.lock().await;
        let progress = lock(&self.progress).clone();
        let marks =
            Vec::from_iter(progress.positions.iter().map(|position| (position.sequence, position.offset)));
        if even_if_unchanged || marks != *sent {
            match self.admin.report(&self.stream, &self.name, &progress).await {
                Ok(_) => *sent = marks,
                Err(error) => tracing::debug!("cannot report the consumer's position: {error}"),
            }
        }
    }

    fn send_last(self: Arc<Self>) -> Boxed<'static, ()> {
        Box::pin(async move { drop(tokio::time::timeout(LAST_REPORT_WAIT, self.send(false)).await) })
    }
}

/// The reports of some consumers, for a program that must send the last ones before it exits.
#[derive(Clone, Default)]
pub struct Reports(Arc<Mutex<Vec<Arc<Report>>>>);

impl Reports {
    pub(crate) fn send_last(&self) -> Vec<Boxed<'static, ()>> {
        lock(&self.0).iter().cloned().map(Report::send_last).collect()
    }
}

impl fmt::Debug for Reports {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Reports")
    }
}

pub(super) struct Reporter {
    report: Arc<Report>,
    runtime: Handle,
    /// It goes on while the application is stuck, whose lag then grows.
    _task: JoinSet<()>,
}

fn position(cursor: &Cursor) -> Position {
    let (shard, mark, skip) = cursor.place();
    let sequence = if let Skip::Before(wanted) = skip { wanted.max(mark.sequence) } else { mark.sequence };
    Position { shard: shard.0, sequence: sequence.0, offset: mark.offset.0 }
}

impl Reporter {
    pub fn start(
        cluster: &Cluster,
        stream: &Definition,
        name: Name,
        cursors: &[Cursor],
        reports: Option<&Reports>,
    ) -> Self {
        let report = Arc::new(Report {
            admin: cluster.admin.clone(),
            stream: stream.name.clone(),
            name,
            progress: Mutex::new(Progress {
                id: stream.id,
                positions: cursors.iter().map(position).collect(),
            }),
            sent: tokio::sync::Mutex::default(),
        });
        reports.inspect(|reports| lock(&reports.0).push(report.clone()));
        let periodic = report.clone();
        let reporting = async move {
            loop {
                // A report that was cancelled on its way could still arrive, and after the last one.
                let periodic = periodic.clone();
                let _ = tokio::spawn(async move { periodic.send(true).await }).await;
                tokio::time::sleep(PERIOD.mul_f64(0.75 + fastrand::f64() / 2.0)).await;
            }
        };
        Self { report, runtime: Handle::current(), _task: JoinSet::from_iter([reporting]) }
    }

    pub fn note(&self, index: usize, cursor: &Cursor) {
        lock(&self.report.progress).positions[index] = position(cursor);
    }

    /// Sends what has been noted, unless the cluster has it.
    pub fn send_last(&self) -> Boxed<'static, ()> {
        self.report.clone().send_last()
    }
}

impl Drop for Reporter {
    fn drop(&mut self) {
        self.runtime.spawn(self.send_last());
    }
}

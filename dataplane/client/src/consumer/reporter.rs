//! Tells the cluster how far a named consumer has come. One-sided reads leave no trace there, so nothing else can.

use super::cursor::{Cursor, Skip};
use crate::Client;
use std::time::Duration;
use tailcast_api::{Definition, Position, Progress};
use tailcast_proto::Name;
use tokio::{sync::watch, task::JoinSet};

const PERIOD: Duration = Duration::from_secs(5);

pub(super) struct Reporter {
    positions: watch::Sender<Vec<Position>>,
    /// It goes on while the application is stuck, whose lag then grows.
    _task: JoinSet<()>,
}

fn position(cursor: &Cursor) -> Position {
    let (shard, mark, skip) = cursor.place();
    let sequence = if let Skip::Before(wanted) = skip { wanted.max(mark.sequence) } else { mark.sequence };
    Position { shard: shard.0, sequence: sequence.0, offset: mark.offset.0 }
}

impl Reporter {
    pub fn start(client: &Client, stream: &Definition, name: Name, cursors: &[Cursor]) -> Self {
        let (positions, latest) = watch::channel(cursors.iter().map(position).collect::<Vec<_>>());
        let (caller, id, stream) = (client.caller.clone(), stream.id, stream.name.clone());
        let reporting = async move {
            loop {
                let progress = Progress { id, positions: latest.borrow().clone() };
                if let Err(error) = caller.report(&stream, &name, &progress).await {
                    tracing::debug!("cannot report the consumer's position: {error}");
                }
                tokio::time::sleep(PERIOD.mul_f64(0.75 + fastrand::f64() / 2.0)).await;
            }
        };
        Self { positions, _task: JoinSet::from_iter([reporting]) }
    }

    pub fn note(&self, index: usize, cursor: &Cursor) {
        self.positions.send_modify(|positions| positions[index] = position(cursor));
    }
}

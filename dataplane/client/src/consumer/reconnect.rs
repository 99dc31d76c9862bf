//! Finding a new source when one has ended: in the same cluster, or after a while in another.

use super::{lag::Lag, reader::Reader};
use crate::{Client, Error, ErrorKind, source::Source};
use std::time::{Duration, Instant};
use tailcast_proto::{Offset, ShardId};

const LOOK_EVERY: Duration = Duration::from_secs(1);

impl Reader {
    pub(super) async fn reconnect(&mut self, mut error: Error) -> Result<(), Error> {
        let shards: Vec<ShardId> = self.cursors.iter().map(|cursor| cursor.shard).collect();
        let (mut client, mut looked_at) = (self.source.successor().cloned(), None::<Instant>);
        loop {
            let client = match client.take() {
                Some(client) => client,
                None => self.after_failure(error, &mut looked_at).await?,
            };
            let attempt = async {
                let access = client.look_up_again(&self.source.access().stream).await?;
                Source::attach(&client, access, &self.options, &shards, self.source.refuge.as_ref()).await
            };
            let source = match attempt.await {
                Ok(source) => source,
                Err(failed) => {
                    (error, self.client) = (failed, client);
                    continue;
                }
            };
            if let (from, to) = (&self.source.access().cluster, &source.access().cluster)
                && from != to
            {
                tracing::warn!("moved from cluster {from} to cluster {to}");
                self.cursors.iter_mut().for_each(|cursor| cursor.lag = Lag::default());
            }
            self.cursors.iter_mut().for_each(|cursor| cursor.missed = Offset(0));
            (self.interest, self.client, self.source) = (source.interest(&shards), client, source);
            return Ok(());
        }
    }

    /// Pauses, and returns the cluster to try next.
    async fn after_failure(
        &mut self,
        error: Error,
        looked_at: &mut Option<Instant>,
    ) -> Result<Client, Error> {
        let Some(refuge) = &self.source.refuge else {
            return self.patience.endure(error).await.map(|()| self.client.clone());
        };
        // A relay may drop its copy. Only the home cluster's word ends a consumer.
        if self.client.is_away && error.kind() == ErrorKind::UnknownStream {
            return Ok(refuge.home.clone());
        }
        self.patience.endure(error).await?;
        let is_time =
            self.patience.outage() >= refuge.after && looked_at.is_none_or(|at| at.elapsed() >= LOOK_EVERY);
        let better = if is_time { refuge.nearest(self.client.is_away).await } else { None };
        *looked_at = is_time.then(Instant::now).or(*looked_at);
        Ok(better.unwrap_or_else(|| self.client.clone()))
    }
}

//! Questions for a shard's owner, which has its files.

use super::view::View;
use crate::{
    Error, ReadStats,
    channel::{Channel, no_answer},
    cluster::owners_key,
    error::Cause,
    retry::Backoff,
};
use std::time::Duration;
use tailcast_api::Boxed;
use tailcast_proto::{Head, Mark, Offset, ShardId, message::Message};
use tokio::time::timeout;

/// How long a connected node may be silent in the middle of an answer.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(20);
/// An answer that takes longer suggests that the shard has moved.
const LOOK_UP_AFTER: Duration = Duration::from_millis(500);
/// In the refusal of a node whose file is missing, cut short or unreadable.
const UNREADABLE: &str = "tailcast repair";

impl View {
    /// Gives up as soon as the view does.
    async fn unless_lost<T>(&self, work: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
        let refreshing = async {
            loop {
                match timeout(LOOK_UP_AFTER, self.signal.lost()).await {
                    Ok(lost) => return lost,
                    Err(_) => self.refresh_soon(),
                }
            }
        };
        tokio::select! {
            result = work => result,
            lost = refreshing => Err(lost),
        }
    }

    async fn ask(&self, shard: ShardId, request: Message) -> Result<Channel, Error> {
        self.unless_lost(self.cluster.open_channel(&self.access, shard, &request)).await
    }

    async fn answer(&self, channel: &mut Channel) -> Result<Message, Error> {
        let address = channel.address;
        self.unless_lost(async {
            timeout(ANSWER_TIMEOUT, channel.receive()).await.map_err(|_| no_answer(address))?
        })
        .await
    }

    /// It keeps coming back to an owner that is busy.
    pub fn read_range<'a>(
        &'a self,
        shard: ShardId,
        from: Offset,
        out: &'a mut [u8],
        stats: &'a mut ReadStats,
    ) -> Boxed<'a, Result<(), Error>> {
        Box::pin(async move {
            let mut backoff = Backoff::default();
            while let Err(error) = self.try_range(shard, from, out).await {
                if !error.is_busy() {
                    return Err(error);
                }
                stats.busy_answers += 1;
                tokio::time::sleep(backoff.next()).await;
            }
            stats.durable_reads += 1;
            stats.durable_bytes += out.len() as u64;
            Ok(())
        })
    }

    async fn try_range(&self, shard: ShardId, from: Offset, mut out: &mut [u8]) -> Result<(), Error> {
        let len = out.len();
        let to = from + len;
        let mut channel = self
            .ask(shard, Message::Read { key: owners_key(&self.access, shard), from, to, is_copy: false })
            .await?;
        while !out.is_empty() {
            let unreadable = Cause::Unreadable(from + (len - out.len()));
            match self.answer(&mut channel).await.map_err(|error| error.caused_by(UNREADABLE, unreadable))? {
                Message::File(_) | Message::Mark(_) => {}
                Message::Data { offset, bytes } if offset + out.len() == to => {
                    out.split_off_mut(..bytes.len())
                        .ok_or_else(|| channel.unexpected())?
                        .copy_from_slice(&bytes);
                }
                _ => return Err(channel.unexpected()),
            }
        }
        Ok(())
    }

    /// Asks a question that is answered with a mark. It keeps coming back to an owner that is busy.
    pub fn mark(&self, shard: ShardId, question: Message) -> Boxed<'_, Result<Mark, Error>> {
        Box::pin(async move {
            let mut backoff = Backoff::default();
            loop {
                let mut channel = self.ask(shard, question.clone()).await?;
                match self.answer(&mut channel).await {
                    Ok(Message::Mark(mark)) => return Ok(mark),
                    Ok(_) => return Err(channel.unexpected()),
                    Err(error) if error.is_busy() => tokio::time::sleep(backoff.next()).await,
                    Err(error) => return Err(error),
                }
            }
        })
    }

    pub async fn stat(&self, shard: ShardId) -> Result<Head, Error> {
        let mut channel = self.ask(shard, Message::Stat(owners_key(&self.access, shard))).await?;
        let Message::Head(head) = self.answer(&mut channel).await? else { return Err(channel.unexpected()) };
        Ok(head)
    }
}

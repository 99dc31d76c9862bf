//! Questions for a shard's owner, which has its files.

use super::view::View;
use crate::{
    Error, ReadStats,
    channel::{Channel, no_answer},
    patience::Backoff,
};
use std::time::Duration;
use tailcast_proto::{Head, Mark, Offset, ShardId, message::Message};
use tokio::time::timeout;

/// How long a connected node may be silent in the middle of an answer.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(20);
/// An answer that takes longer suggests that the shard has moved.
const DOUBT_AFTER: Duration = Duration::from_millis(500);

impl View {
    /// Gives up as soon as the view does.
    async fn unless_lost<T>(&self, work: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
        let doubting = async {
            loop {
                match timeout(DOUBT_AFTER, self.signal.lost()).await {
                    Ok(lost) => return lost,
                    Err(_) => self.doubt(),
                }
            }
        };
        tokio::select! {
            result = work => result,
            lost = doubting => Err(lost),
        }
    }

    async fn ask(&self, shard: ShardId, request: Message) -> Result<Channel, Error> {
        self.unless_lost(self.client.connections.open(&self.client.caller, &self.access, shard, &request))
            .await
    }

    async fn answer(&self, channel: &mut Channel) -> Result<Message, Error> {
        let address = channel.address;
        self.unless_lost(async {
            timeout(ANSWER_TIMEOUT, channel.receive()).await.map_err(|_| no_answer(address))?
        })
        .await
    }

    /// It keeps coming back to an owner that is busy.
    pub async fn read_range(
        &self,
        shard: ShardId,
        from: Offset,
        out: &mut [u8],
        stats: &mut ReadStats,
    ) -> Result<(), Error> {
        let mut backoff = Backoff::default();
        while let Err(error) = self.try_range(shard, from, out).await {
            if !error.is_busy {
                return Err(error);
            }
            stats.busy_answers += 1;
            tokio::time::sleep(backoff.next()).await;
        }
        stats.durable_reads += 1;
        stats.durable_bytes += out.len() as u64;
        Ok(())
    }

    async fn try_range(&self, shard: ShardId, from: Offset, mut out: &mut [u8]) -> Result<(), Error> {
        let to = from + out.len();
        let mut channel =
            self.ask(shard, Message::Read { key: self.key(shard), from, to, is_copy: false }).await?;
        while !out.is_empty() {
            match self.answer(&mut channel).await? {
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
    pub async fn mark(&self, shard: ShardId, question: Message) -> Result<Mark, Error> {
        let mut backoff = Backoff::default();
        loop {
            let mut channel = self.ask(shard, question.clone()).await?;
            match self.answer(&mut channel).await {
                Ok(Message::Mark(mark)) => return Ok(mark),
                Ok(_) => return Err(channel.unexpected()),
                Err(error) if error.is_busy => tokio::time::sleep(backoff.next()).await,
                Err(error) => return Err(error),
            }
        }
    }

    pub async fn stat(&self, shard: ShardId) -> Result<Head, Error> {
        let mut channel = self.ask(shard, Message::Stat(self.key(shard))).await?;
        let Message::Head(head) = self.answer(&mut channel).await? else { return Err(channel.unexpected()) };
        Ok(head)
    }
}

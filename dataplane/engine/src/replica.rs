//! A cache node's side of replication: stores the chunks and heads that a shard's owner sends.
//!
//! Any number of owners may write at once. All send correct bytes, and the longer chunk and the larger length stay.

use crate::turn::Loop;
use tailcast_proto::{
    Malformed, ShardKey, StreamId,
    message::{ChunkList, Message},
};
use tailcast_quic::ChannelId;

impl Loop {
    pub fn take_replicated(&mut self, channel: ChannelId, key: ShardKey) {
        let mut stored = None;
        while let Some(message) = self.next_message(channel) {
            match message {
                Message::Head(head) => self.streams.put_head(key, head, self.now),
                Message::Claim(claim, by) => self.take_claim(key, claim, by),
                Message::Chunks { upto, chunks } => {
                    let Ok(count) = self.store_chunks(key.stream, &chunks) else {
                        return self.refuse_malformed(channel);
                    };
                    self.counters.chunks_replicated += count;
                    stored = Some(upto);
                }
                _ => return self.refuse_malformed(channel),
            }
        }
        if let Some(upto) = stored {
            self.hub.write(channel, Message::Stored(upto).encode());
        }
    }

    /// Returns the number of chunks.
    pub fn store_chunks(&mut self, stream: StreamId, chunks: &ChunkList) -> Result<u64, Malformed> {
        chunks.iter().try_fold(0, |count, chunk| {
            let (shard, number, prefix) = chunk?;
            self.streams
                .lane(ShardKey { stream, shard })
                .ok_or(Malformed)?
                .put_chunk(shard, number, prefix, self.now);
            Ok(count + 1)
        })
    }
}

//! A client's channel to a loop.

use super::world::World;
use std::time::Duration;
use tailcast_proto::message::{Message, Refusal};
use tailcast_quic::{ChannelId, Endpoint, Remote};

/// A channel that is silent for this long is given up.
const SILENCE_LIMIT: Duration = Duration::from_secs(3);

pub struct Channel {
    id: ChannelId,
    heard_at: Duration,
}

impl Channel {
    pub fn open(endpoint: &mut Endpoint, world: &World, remote: &Remote, first: &Message) -> Self {
        Self { id: endpoint.open(world.instant(), remote, first), heard_at: world.now }
    }

    pub fn id(&self) -> ChannelId {
        self.id
    }

    /// The next answer, or an error once the channel has been closed.
    pub fn receive(
        &mut self,
        endpoint: &mut Endpoint,
        now: Duration,
    ) -> Result<Option<Message>, Option<(Refusal, String)>> {
        let refusal = match endpoint.read(self.id) {
            Ok(Some(Message::Refused { why, text })) => Some((why, text)),
            Ok(Some(message)) => {
                self.heard_at = now;
                return Ok(Some(message));
            }
            Ok(None) if now - self.heard_at < SILENCE_LIMIT => return Ok(None),
            _ => None,
        };
        endpoint.close(self.id);
        Err(refusal)
    }
}

//! Lets a channel be opened only by a holder of the right to it, and keeps the streams' tickets current.

use crate::turn::Loop;
use std::sync::Arc;
use tailcast_proto::{Name, StreamId, message::Message};
use tailcast_quic::ChannelId;
use tailcast_trust::{Credential, Need, Right, Secret, Tickets};

/// What a node with credentials gives its loops.
#[derive(Clone)]
pub struct Guard {
    pub cluster: Name,
    pub credential: Arc<Credential>,
    pub secret: Secret,
}

impl Loop {
    /// An error is the reason to give the peer. A stream that is not here is left for the caller to refuse.
    pub fn authorize(&mut self, channel: ChannelId, first: &Message) -> Result<(), String> {
        let (now, Some(guard)) = (self.time(), &self.guard) else { return Ok(()) };
        let to = |right, stream: StreamId| {
            self.streams
                .all
                .get(&stream)
                .map_or(Need::AnyCredential, |stream| Need::Right(right, &stream.name))
        };
        let need = match *first {
            Message::Produce { key, .. } => to(Right::Produce, key.stream),
            Message::Read { key, is_copy: false, .. } | Message::Locate { key, .. } | Message::Stat(key) => {
                to(Right::Consume, key.stream)
            }
            Message::Collect { key, .. } => to(Right::Admin, key.stream),
            Message::Follow(_) | Message::Read { is_copy: true, .. } => Need::AnyNode,
            _ => Need::NodeOf(&guard.cluster),
        };
        self.hub
            .holder(channel)
            .ok_or("the certificate names no node or client; make one with `tailcast certs`")?
            .check(need, now)
    }

    pub fn tickets(&self, stream: StreamId) -> Tickets {
        self.guard.as_ref().map(|guard| guard.secret.tickets(stream, self.time())).unwrap_or_default()
    }

    /// Runs each tick.
    pub fn renew_tickets(&mut self) {
        let (now, Some(guard)) = (self.time(), &self.guard) else { return };
        if std::mem::replace(&mut self.ticket_hour, Secret::hour(now)) != Secret::hour(now) {
            self.streams
                .all
                .iter_mut()
                .for_each(|(id, stream)| stream.tickets = guard.secret.tickets(*id, now));
        }
    }
}

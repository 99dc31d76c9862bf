//! Speaks the channel protocol to a node directly, for what the client library would never send.

use super::{TEST_TIMEOUT, wait_for};
use std::{collections::HashSet, sync::Arc, time::Instant};
use tailcast_api::{Access, NodeAccess};
use tailcast_net::{KernelPort, Port};
use tailcast_proto::message::{Message, Refusal};
use tailcast_quic::{ChannelId, Endpoint, Event, Remote};
use tailcast_trust::Credential;

pub struct Wire {
    endpoint: Endpoint,
    port: KernelPort,
    remote: Remote,
    channel: ChannelId,
}

impl Wire {
    /// Opens a channel to the owner of shard 0, in a lab on the kernel port.
    pub fn open(access: &Access, first: &Message) -> Self {
        Self::to(&access.nodes[access.owners[0].node], access.owners[0].loop_index, first)
    }

    pub fn to(node: &NodeAccess, loop_index: usize, first: &Message) -> Self {
        Self::with(
            None,
            Remote {
                address: node.loops[loop_index],
                certificate: node.certificate[..].into(),
                cluster: None,
            },
            first,
        )
    }

    pub fn with(credential: Option<Arc<Credential>>, remote: Remote, first: &Message) -> Self {
        let port = KernelPort::bind(([127, 0, 0, 1], 0).into(), 1500).unwrap();
        let mut endpoint = Endpoint::new(None, port.max_datagram()).unwrap();
        credential.into_iter().for_each(|credential| endpoint.trust(credential).unwrap());
        let channel = endpoint.open(Instant::now(), &remote, first);
        Self { endpoint, port, remote, channel }
    }

    /// Opens `count` more channels, and returns how many the node refuses as busy. It reads no more than the first
    /// message of the others, and leaves them open.
    pub fn flood(&mut self, first: &Message, count: usize) -> usize {
        let mut waiting: HashSet<ChannelId> =
            (0..count).map(|_| self.endpoint.open(Instant::now(), &self.remote, first)).collect();
        let (began, mut busy) = (Instant::now(), 0);
        while !waiting.is_empty() {
            assert!(began.elapsed() < TEST_TIMEOUT, "{} channels have no answer", waiting.len());
            self.turn();
            while let Some(channel) = self.endpoint.next_event().map(Event::channel) {
                if waiting.contains(&channel)
                    && let Some(answer) = self.endpoint.read(channel).unwrap()
                {
                    waiting.remove(&channel);
                    if let Message::Refused { why: Refusal::Busy, .. } = answer {
                        self.endpoint.close(channel);
                        busy += 1;
                    }
                }
            }
        }
        busy
    }

    pub fn tell(&mut self, bytes: impl Into<Vec<u8>>) {
        self.endpoint.write(self.channel, bytes.into().into());
        self.turn();
    }

    fn turn(&mut self) {
        let now = Instant::now();
        self.port
            .receive(now, &mut |route, datagram| self.endpoint.handle_datagram(now, route.remote, datagram));
        self.endpoint.advance(now);
        self.endpoint.transmit(now, &mut self.port);
        self.port.flush();
    }

    /// `None` if the channel ends instead.
    pub fn answer(&mut self) -> Option<Message> {
        let mut answer = Ok(None);
        wait_for("an answer", || {
            self.turn();
            answer = self.endpoint.read(self.channel);
            answer != Ok(None)
        });
        answer.unwrap_or_default()
    }

    pub fn ask(&mut self, bytes: impl Into<Vec<u8>>) -> Option<Message> {
        self.tell(bytes);
        self.answer()
    }
}

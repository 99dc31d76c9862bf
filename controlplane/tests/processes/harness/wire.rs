//! Speaks the channel protocol to a node directly, for what the client library would never send.

use super::wait_for;
use std::time::Instant;
use tailcast_api::{Access, NodeAccess};
use tailcast_net::{KernelPort, Port};
use tailcast_proto::message::Message;
use tailcast_quic::{ChannelId, Hub, Remote};

pub struct Wire {
    hub: Hub,
    port: KernelPort,
    channel: ChannelId,
}

impl Wire {
    /// Opens a channel to the owner of shard 0, in a lab on the kernel port.
    pub fn open(access: &Access, first: &Message) -> Self {
        Self::to(&access.nodes[access.owners[0].node], access.owners[0].loop_index, first)
    }

    pub fn to(node: &NodeAccess, loop_index: usize, first: &Message) -> Self {
        let address = node.loops[loop_index];
        let port = KernelPort::bind(([127, 0, 0, 1], 0).into(), 1500).unwrap();
        let mut hub = Hub::new(None, port.max_datagram()).unwrap();
        let channel =
            hub.open(Instant::now(), &Remote { address, certificate: node.certificate[..].into() }, first);
        Self { hub, port, channel }
    }

    pub fn tell(&mut self, bytes: impl Into<Vec<u8>>) {
        self.hub.write(self.channel, bytes.into().into());
        self.turn();
    }

    fn turn(&mut self) {
        let now = Instant::now();
        self.port.receive(now, &mut |route, datagram| self.hub.handle_datagram(now, route.remote, datagram));
        self.hub.advance(now);
        self.hub.transmit(now, &mut self.port);
        self.port.flush();
    }

    /// `None` if the channel ends instead.
    pub fn answer(&mut self) -> Option<Message> {
        let mut answer = Ok(None);
        wait_for("an answer", || {
            self.turn();
            answer = self.hub.read(self.channel);
            answer != Ok(None)
        });
        answer.unwrap_or_default()
    }

    pub fn ask(&mut self, bytes: impl Into<Vec<u8>>) -> Option<Message> {
        self.tell(bytes);
        self.answer()
    }
}

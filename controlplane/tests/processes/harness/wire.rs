//! Speaks the channel protocol to a node directly, for what the client library would never send.

use super::wait_for;
use std::time::Instant;
use tailcast_api::Access;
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
        let (node, address) = access.owner(0).unwrap();
        let port = KernelPort::bind(([127, 0, 0, 1], 0).into(), 1500).unwrap();
        let mut hub = Hub::new(None, port.max_datagram()).unwrap();
        let channel =
            hub.open(Instant::now(), &Remote { address, certificate: node.certificate[..].into() }, first);
        Self { hub, port, channel }
    }

    pub fn ask(&mut self, bytes: impl Into<Vec<u8>>) -> Message {
        self.hub.write(self.channel, bytes.into().into());
        let mut answer = None;
        wait_for("an answer", || {
            let now = Instant::now();
            self.port
                .receive(now, &mut |route, datagram| self.hub.handle_datagram(now, route.remote, datagram));
            self.hub.advance(now);
            answer = self.hub.read(self.channel).unwrap();
            self.hub.transmit(now, &mut self.port);
            self.port.flush();
            answer.is_some()
        });
        answer.unwrap()
    }
}

//! The load: a producer and a software RMA reader on a DPDK port of their own, speaking the real wire protocols.

use crate::lab::RECORD_BYTES;
use anyhow::{Context, Result, bail, ensure};
use std::{
    task::Waker,
    time::{Duration, Instant},
};
use tailcast_api::Access;
use tailcast_net::{Port, dpdk, ethernet::Interface};
use tailcast_proto::{
    Offset, ProducerId, ShardId, ShardKey,
    datagram::{self, Ask, Chunks, MAX_READ_CHUNKS, Reply, Request},
    frame::{Body, HEADER_BYTES},
    limits::{CHUNK_BYTES, MIN_DATAGRAM_BYTES},
    message::{Append, Message},
};
use tailcast_quic::{Endpoint, Remote};

/// Requests in flight. Their 512 chunks fit the smallest ring on the way.
const WINDOW: usize = 8;
/// After this much silence the requests in flight count as lost.
const LOSS_TIMEOUT: Duration = Duration::from_millis(50);
const FILL_TIMEOUT: Duration = Duration::from_secs(120);

pub struct Reader {
    port: Box<dyn Port>,
    node: Remote,
    key: ShardKey,
    cookie: u64,
}

fn owner(access: &Access) -> Result<(Remote, ShardKey)> {
    let (node, address) = access.owner(0).context("the shard has no owner")?;
    let node = Remote { address, certificate: node.certificate[..].into(), cluster: None };
    Ok((node, ShardKey { stream: access.stream.id, shard: ShardId(0) }))
}

impl Reader {
    pub fn open(device: String, address: &str, mtu: u16, cpu: usize, access: &Access) -> Result<Self> {
        let config = dpdk::DeviceConfig {
            device,
            mtu,
            queues: 1,
            // A chunk takes three frames of the usual size.
            rx_ring: if usize::from(mtu) > CHUNK_BYTES { 512 } else { 2048 },
            tx_ring: 512,
            offloads_checksums: true,
            cpu,
            eal_args: vec!["--log-level=error".into()],
        };
        let interface = Interface::new(address.parse()?, 7500, mtu);
        let no_sockets = || Err(std::io::Error::other("the reader's device is not shared"));
        let mut port =
            dpdk::open(&config, interface, std::slice::from_ref(Waker::noop()), no_sockets)?.ports.remove(0);
        port.adopt_thread();
        let (node, key) = owner(access)?;
        Ok(Self { port, node, key, cookie: 0 })
    }

    /// From now on it uses another stream, which may be another node's.
    pub fn turn_to(&mut self, access: &Access) -> Result<()> {
        let (node, key) = owner(access)?;
        self.node = node;
        self.key = key;
        Ok(())
    }

    /// Appends at least `bytes`, one append at a time.
    pub fn fill(&mut self, bytes: usize) -> Result<()> {
        const RECORDS: usize = 2000;
        let (mut endpoint, began, mut records) =
            (Endpoint::new(None, self.port.max_datagram())?, Instant::now(), Vec::new());
        (0..RECORDS).for_each(|fill| Body::value(&[fill as u8; RECORD_BYTES]).put(&mut records));
        let channel =
            endpoint.open(began, &self.node, &Message::Produce { key: self.key, producer: ProducerId(1) });
        for first in (0..bytes.div_ceil(RECORD_BYTES + HEADER_BYTES) as u64).step_by(RECORDS) {
            endpoint.write(
                channel,
                Message::Append(Append { first, acked: first, records: records.clone().into() }).encode(),
            );
            loop {
                let now = Instant::now();
                ensure!(now - began < FILL_TIMEOUT, "the node does not answer");
                self.port.receive(now, &mut |route, datagram| {
                    endpoint.handle_datagram(now, route.remote, datagram)
                });
                endpoint.advance(now);
                while endpoint.next_event().is_some() {}
                let answer = endpoint.read(channel);
                endpoint.transmit(now, &mut *self.port);
                self.port.flush();
                match answer {
                    Ok(None) => {}
                    Ok(Some(Message::Ack(_))) => break,
                    other => bail!("the node answered {other:?}"),
                }
            }
        }
        Ok(())
    }

    /// Reads random runs of the first `chunks` chunks. Only the pieces whose checksum holds are counted.
    pub fn chunks_per_second(&mut self, chunks: u64, period: Duration) -> Result<f64> {
        let began = Instant::now();
        let (mut in_flight, mut bytes, mut is_missing, mut heard) = (0, 0u64, false, began);
        while let now = Instant::now()
            && now - began < period
        {
            self.port.receive(now, &mut |_, datagram| {
                match datagram::is_rma(datagram).then(|| Reply::decode(datagram)) {
                    Some(Ok((_, Reply::Piece { data, last, .. }))) => {
                        bytes += data.len() as u64;
                        (in_flight, heard) = (usize::saturating_sub(in_flight, last.into()), now);
                    }
                    Some(Ok((_, Reply::Cookie(cookie)))) => self.cookie = cookie,
                    Some(Ok((_, Reply::Busy { .. }))) => in_flight = usize::saturating_sub(in_flight, 1),
                    Some(Ok(_)) => is_missing = true,
                    _ => {}
                };
            });
            if now - heard > LOSS_TIMEOUT {
                (in_flight, heard) = (0, now);
            }
            (in_flight..WINDOW).for_each(|_| self.ask(fastrand::u64(..=chunks - MAX_READ_CHUNKS)));
            in_flight = WINDOW;
            self.port.flush();
        }
        ensure!(!is_missing, "a chunk was not cached");
        ensure!(bytes > 0, "no chunk came; the reader's port has {:?}", self.port.counters());
        Ok(bytes as f64 / CHUNK_BYTES as f64 / began.elapsed().as_secs_f64())
    }

    fn ask(&mut self, first_chunk: u64) {
        let chunks = Chunks::covering(Offset::of_chunk(first_chunk)..Offset::MAX);
        let ask = Ask::Read { chunks, max_datagram: self.port.max_datagram() as u16 };
        let mut datagram = [0; MIN_DATAGRAM_BYTES];
        let len = Request { id: first_chunk, cookie: self.cookie, proof: 0, key: self.key, ask }
            .encode(&mut datagram);
        self.port.send_to(self.node.address, &datagram[..len]);
    }
}

//! A Kafka client that sends just what a test tells it to, in the oldest versions that will do. It shares no code with
//! the listener.

use super::{Connection, Node, connect, wait_for};
use std::io::{Read, Write};

pub const PRODUCE: (i16, i16) = (0, 3);
pub const FETCH: (i16, i16) = (1, 4);
/// A client tries again after these.
const RETRIABLE: [i16; 3] = [3, 6, 7];

/// An offset and a value.
type Record = (i64, Vec<u8>);

pub struct Kafka {
    socket: Box<dyn Connection>,
    sent: i32,
    received: i32,
}

/// The rest of a response.
pub struct Fields(pub Vec<u8>);

impl Fields {
    pub fn take(&mut self, len: usize) -> Vec<u8> {
        self.0.drain(..len).collect()
    }

    pub fn int(&mut self, len: usize) -> i64 {
        self.take(len).iter().fold(0i64, |sum, byte| sum << 8 | i64::from(*byte)) << (64 - 8 * len)
            >> (64 - 8 * len)
    }

    fn varint(&mut self) -> i64 {
        let len = self.0.iter().position(|byte| *byte < 0x80).unwrap() + 1;
        let coded = self.take(len).iter().rev().fold(0u64, |sum, byte| sum << 7 | u64::from(byte & 0x7f));
        (coded >> 1) as i64 ^ -((coded & 1) as i64)
    }

    /// Passes the start of a response that has partition 0 of topic `s`.
    fn skip_to_partition(&mut self) {
        assert_eq!(self.take(PARTITION.len()), PARTITION);
    }
}

/// One topic, `s`, with one partition, 0.
const PARTITION: [u8; 15] = [0, 0, 0, 1, 0, 1, b's', 0, 0, 0, 1, 0, 0, 0, 0];

fn varint(value: i64) -> Vec<u8> {
    let coded = ((value << 1) ^ (value >> 63)) as u64;
    let len = (coded | 1).ilog2() / 7 + 1;
    (0..len).map(|at| (coded >> (7 * at)) as u8 & 0x7f | if at + 1 < len { 0x80 } else { 0 }).collect()
}

/// `producer` is an id, an epoch and a sequence, or three times -1. Each record is a timestamp and a value.
pub fn batch(producer: (i64, i16, i32), records: &[(i64, &[u8])]) -> Vec<u8> {
    let count = records.len() as i32;
    let mut covered = [&[0, 0][..], &(count - 1).to_be_bytes(), &[0; 16]].concat();
    covered.extend(
        [&producer.0.to_be_bytes()[..], &producer.1.to_be_bytes(), &producer.2.to_be_bytes()].concat(),
    );
    covered.extend(count.to_be_bytes());
    for (delta, (timestamp, value)) in (0..).zip(records) {
        let record =
            [&[0][..], &varint(*timestamp), &varint(delta), &[1], &varint(value.len() as i64), value, &[0]]
                .concat();
        covered.extend(varint(record.len() as i64).into_iter().chain(record));
    }
    let checksum = tailcast_proto::checksum::of(&covered).to_be_bytes();
    [&[0; 8][..], &(covered.len() as u32 + 9).to_be_bytes(), &[0, 0, 0, 0, 2], &checksum, &covered].concat()
}

impl Kafka {
    pub fn connect(node: &Node) -> Self {
        Self::connect_with(node, None)
    }

    pub fn connect_with(node: &Node, tls: Option<rustls::ClientConfig>) -> Self {
        Self { socket: connect(node.kafka.as_ref().unwrap(), tls), sent: 0, received: 0 }
    }

    /// A closed connection is left for `receive` to find.
    pub fn write(&mut self, bytes: &[u8]) {
        let _ = self.socket.write_all(bytes);
    }

    pub fn send(&mut self, (key, version): (i16, i16), body: &[u8]) {
        self.sent += 1;
        let header =
            [&key.to_be_bytes()[..], &version.to_be_bytes(), &self.sent.to_be_bytes(), &[255; 2]].concat();
        self.write(&[&((header.len() + body.len()) as u32).to_be_bytes()[..], &header, body].concat());
    }

    /// `None` if the connection is closed instead. Responses must come in the order of their requests.
    pub fn receive(&mut self) -> Option<Fields> {
        let mut len = [0; 4];
        if let Err(error) = self.socket.read_exact(&mut len) {
            assert_ne!(error.kind(), std::io::ErrorKind::WouldBlock, "neither a response nor a close");
            return None;
        }
        let mut fields = Fields(vec![0; u32::from_be_bytes(len) as usize]);
        self.socket.read_exact(&mut fields.0).unwrap();
        self.received += 1;
        assert_eq!(fields.int(4), i64::from(self.received));
        Some(fields)
    }

    pub fn send_produce(&mut self, batch: &[u8]) {
        let start = [255, 255, 255, 255, 0, 1, 0, 0];
        self.send(PRODUCE, &[&start[..], &PARTITION, &(batch.len() as u32).to_be_bytes(), batch].concat());
    }

    /// The first offset, or the error.
    pub fn receive_produce(&mut self) -> Result<i64, i16> {
        let mut fields = self.receive().unwrap();
        fields.skip_to_partition();
        outcome(fields.int(2), fields.int(8))
    }

    /// It tries again as a client would.
    pub fn produce(&mut self, batch: &[u8]) -> Result<i64, i16> {
        retried(|| {
            self.send_produce(batch);
            self.receive_produce()
        })
    }

    pub fn send_fetch(&mut self, offset: i64, wait_ms: i32, min_bytes: i32, max_bytes: i32) {
        let limits = [-1, wait_ms, min_bytes, i32::MAX].map(i32::to_be_bytes).concat();
        self.send(
            FETCH,
            &[&limits[..], &[0], &PARTITION, &offset.to_be_bytes(), &max_bytes.to_be_bytes()].concat(),
        );
    }

    /// The records, and the bytes of their batches.
    pub fn receive_fetch(&mut self) -> Result<(Vec<Record>, usize), i16> {
        let mut fields = self.receive().unwrap();
        fields.take(4);
        fields.skip_to_partition();
        outcome(fields.int(2), ())?;
        fields.take(24);
        let bytes = fields.0.len();
        let mut records = Vec::new();
        while !fields.0.is_empty() {
            let base = fields.int(8);
            fields.take(49);
            for _ in 0..fields.int(4) {
                let len = fields.varint() as usize;
                let mut record = Fields(fields.take(len));
                let [_, _, delta, key_len, len] = [(); 5].map(|()| record.varint());
                assert_eq!(key_len, -1);
                records.push((base + delta, record.take(len as usize)));
            }
        }
        Ok((records, bytes))
    }

    pub fn offset_at(&mut self, timestamp: i64) -> Result<i64, i16> {
        retried(|| {
            self.send((2, 1), &[&[255; 4][..], &PARTITION, &timestamp.to_be_bytes()].concat());
            let mut fields = self.receive().unwrap();
            fields.skip_to_partition();
            let [code, _, offset] = [2, 8, 8].map(|len| fields.int(len));
            outcome(code, offset)
        })
    }

    /// `known` is the leader epoch that the client takes to be the present one.
    pub fn end_of_epoch(&mut self, known: i32, wanted: i32) -> Result<i64, i16> {
        retried(|| {
            self.send((23, 2), &[&PARTITION[..], &known.to_be_bytes(), &wanted.to_be_bytes()].concat());
            let mut fields = self.receive().unwrap();
            fields.take(15);
            let [code, _, _, end] = [2, 4, 4, 8].map(|len| fields.int(len));
            outcome(code, end)
        })
    }
}

fn outcome<T>(code: i64, value: T) -> Result<T, i16> {
    if code == 0 { Ok(value) } else { Err(code as i16) }
}

fn retried(mut attempt: impl FnMut() -> Result<i64, i16>) -> Result<i64, i16> {
    let mut result = Ok(0);
    wait_for("an answer that is final", || {
        result = attempt();
        !result.is_err_and(|code| RETRIABLE.contains(&code))
    });
    result
}

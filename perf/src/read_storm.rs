//! The time to acknowledge a record, with and without more chunk reads than the shard's owner can serve.
//!
//! The storm sends requests at a fixed rate and never reads the answers, so it costs this process little.

use crate::{
    lab::{self, Lab, RECORD_BYTES},
    report::median,
};
use anyhow::{Context, Result, bail, ensure};
use hdrhistogram::Histogram;
use std::{
    net::{SocketAddr, UdpSocket},
    path::Path,
    time::{Duration, Instant},
};
use tailcast_api::AdminClient;
use tailcast_client::{Client, Producer};
use tailcast_proto::{
    Offset, ShardId, ShardKey,
    datagram::{Ask, Chunks, MAX_READ_CHUNKS, Reply, Request},
    limits::{CHUNK_BYTES, MAX_DATAGRAM_BYTES, MIN_DATAGRAM_BYTES},
};

const STREAM: &str = "storm";
const WORKING_SET_BYTES: usize = 16 << 20;
const ROUNDS: usize = 5;
const ROUND: Duration = Duration::from_secs(3);
/// Between records, which are sent one at a time.
const PAUSE: Duration = Duration::from_millis(2);
/// Requests of 64 chunks each millisecond: about 60 Gbps.
const STORM_PER_MS: usize = 30;
/// The most that the storm may multiply the median by.
const TARGET: f64 = 2.0;

struct Storm {
    socket: UdpSocket,
    request: Request,
}

impl Storm {
    fn open(node: SocketAddr, key: ShardKey) -> Result<Self> {
        let socket = UdpSocket::bind("0.0.0.0:0")?;
        socket.connect(node)?;
        socket.set_read_timeout(Some(ROUND))?;
        let (mut storm, mut reply) =
            (Self { socket, request: Request { id: 0, cookie: 0, proof: 0, key, ask: ask() } }, [0; 64]);
        storm.send()?;
        let len = storm.socket.recv(&mut reply)?;
        let Ok((_, Reply::Cookie(cookie))) = Reply::decode(&reply[..len]) else {
            bail!("the node sent no cookie")
        };
        storm.request.cookie = cookie;
        Ok(storm)
    }

    fn send(&self) -> Result<()> {
        let mut datagram = [0; MIN_DATAGRAM_BYTES];
        let len = Request { ask: ask(), ..self.request }.encode(&mut datagram);
        Ok(self.socket.send(&datagram[..len]).map(drop)?)
    }

    async fn rage(&self, period: Duration) -> Result<()> {
        let (began, mut ticks) = (Instant::now(), tokio::time::interval(Duration::from_millis(1)));
        while began.elapsed() < period {
            ticks.tick().await;
            (0..STORM_PER_MS).try_for_each(|_| self.send())?;
        }
        Ok(())
    }
}

fn ask() -> Ask {
    let first = fastrand::u64(..(WORKING_SET_BYTES / CHUNK_BYTES) as u64 - MAX_READ_CHUNKS);
    Ask::Read {
        chunks: Chunks::covering(Offset::of_chunk(first)..Offset::MAX),
        max_datagram: MAX_DATAGRAM_BYTES as u16,
    }
}

/// The median and the 99th percentile, in milliseconds.
async fn write(producer: &Producer) -> Result<[f64; 2]> {
    let (began, mut micros) = (Instant::now(), Histogram::<u64>::new(3)?);
    while began.elapsed() < ROUND {
        let sent = Instant::now();
        producer.send(&[0; RECORD_BYTES]).await?.durable().await?;
        micros.record(sent.elapsed().as_micros() as u64)?;
        tokio::time::sleep(PAUSE).await;
    }
    Ok([0.5, 0.99].map(|quantile| micros.value_at_quantile(quantile) as f64 / 1e3))
}

pub async fn run(lab: &Path) -> Result<()> {
    let lab = Lab::open(lab)?;
    let access = lab::create(&lab.first().server, STREAM, None, Some(2 * WORKING_SET_BYTES)).await?;
    lab::fill(&lab.first().server, STREAM, WORKING_SET_BYTES).await?;
    let (node, address) = access.owner(0).context("the shard has no owner")?;
    let (owner, producer) = (
        AdminClient::new(&node.server.to_string())?,
        Client::new(&lab.first().server)?.producer(STREAM).await?,
    );
    let storm = Storm::open(address, ShardKey { stream: access.stream.id, shard: ShardId(0) })?;
    let mut rounds = Vec::new();
    for _ in 0..ROUNDS {
        let quiet = write(&producer).await?;
        let (stormy, ()) = tokio::try_join!(write(&producer), storm.rage(ROUND))?;
        rounds.push((quiet, stormy));
        // The node still has a full queue of requests to answer.
        tokio::time::sleep(ROUND).await;
    }
    let status = owner.status().await?;
    let (served, shed) = (status.counters["chunks_served"], status.counters["requests_shed"]);
    ensure!(shed > 0, "the storm did not saturate the node");
    println!(
        "Acknowledgements under a read storm ({} nodes on one host, {} port): {served} chunks served, {shed} requests shed",
        status.nodes, status.port
    );
    let ratios = [0, 1].map(|at| {
        let (quiet, stormy) =
            (median(rounds.iter().map(|round| round.0[at])), median(rounds.iter().map(|round| round.1[at])));
        println!(
            "  {}   quiet {quiet:.2} ms   storm {stormy:.2} ms   ratio {:.2}",
            ["p50", "p99"][at],
            stormy / quiet
        );
        stormy / quiet
    });
    ensure!(ratios[0] <= TARGET, "the storm multiplies the median by more than {TARGET}");
    Ok(())
}

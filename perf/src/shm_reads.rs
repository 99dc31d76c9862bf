//! Reads of random whole chunks from a real node's mapped cache, against memcpy of as many hugepage bytes.

use crate::{
    lab::{self, Lab},
    report::{Aim, Figure, OURS, Rounds},
    run::Run,
};
use anyhow::{Context, Result, ensure};
use std::{
    hint::black_box,
    io::Write,
    os::unix::net::UnixStream,
    path::Path,
    time::{Duration, Instant},
};
use tailcast_api::Access;
use tailcast_cache::{CacheReader, grant, lending::Borrower};
use tailcast_hugepages::{Backing, Region};
use tailcast_proto::{Offset, ShardId, datagram::MAX_READ_CHUNKS, limits::CHUNK_BYTES};

/// One that fits the processor's cache, and one that does not.
const WORKING_SETS_MIB: [usize; 2] = [8, 1024];
const ROUND: Duration = Duration::from_millis(100);

#[repr(align(4096))]
struct Buffer([u8; CHUNK_BYTES]);

pub async fn run(run: &Run, lab: &Path) -> Result<()> {
    let lab = Lab::open(lab)?;
    for mib in WORKING_SETS_MIB {
        let (server, name, bytes) = (&lab.first().server, format!("set-{mib}"), mib << 20);
        let access = lab::create(server, &name, None, Some(bytes)).await?;
        lab::fill(server, &name, bytes).await?;
        let title = format!("Same-host chunk reads, {mib} MiB");
        let figure = Figure::new(
            &format!("shm-reads-{mib}"),
            &title,
            "Gbps",
            "Random chunks from hugepages on one core, looked up 64 at a time as in a consumer's step",
        );
        run.publish(
            &compare(figure.aim(&["memcpy"], Aim::AtLeast(0.8)), &access, bytes, 3 * run.effort.rounds() + 4)
                .await?,
        )?;
    }
    Ok(())
}

async fn compare(mut figure: Figure, access: &Access, bytes: usize, rounds: u64) -> Result<Figure> {
    let node = &access.nodes[0];
    let mut socket = UnixStream::connect(
        grant::ShortPath::to(node.socket.as_ref().context("no shared memory")?)?.path.as_path(),
    )?;
    socket.write_all(&grant::request(node.instance, access.stream.id, 0))?;
    let (heads, lending) = grant::receive(&socket)?.context("no grant")?;
    let cache = CacheReader::open(heads)?;
    Borrower::new(lending.context("no segments")?, cache.clone())?.update().await?;
    let plain = Region::create(Backing::Hugetlb, bytes as u64)?;
    let chunks = (bytes / CHUNK_BYTES) as u64;
    let mut rounds = Rounds::new(rounds);
    while rounds.next([&mut figure]) {
        let (shard, at) = (ShardId(0), Offset::of_chunk);
        figure.push(
            OURS,
            gbps(chunks, |batch, out| {
                let run = cache.run(shard, batch.iter().copied());
                batch
                    .iter()
                    .enumerate()
                    .all(|(index, chunk)| run.read(index, at(*chunk), black_box(&mut *out)).is_some())
            })?,
        );
        figure.push(
            "memcpy",
            gbps(chunks, |batch, out| {
                batch.iter().for_each(|chunk| {
                    plain.memory().copy_out(*chunk as usize * CHUNK_BYTES, black_box(&mut *out))
                });
                true
            })?,
        );
        figure.push(
            "One at a time",
            gbps(chunks, |batch, out| {
                batch.iter().all(|chunk| cache.read_chunk(shard, at(*chunk), black_box(&mut *out)).is_some())
            })?,
        );
    }
    Ok(figure)
}

fn gbps(chunks: u64, mut read: impl FnMut(&[u64], &mut [u8]) -> bool) -> Result<f64> {
    let (mut rng, mut out) = (fastrand::Rng::with_seed(1), Buffer([0; CHUNK_BYTES]));
    // The first pass takes the page faults.
    ensure!((0..chunks).all(|chunk| read(&[chunk], &mut out.0)), "a chunk was not cached");
    let (began, mut count) = (Instant::now(), 0);
    while began.elapsed() < ROUND {
        let batch: [u64; MAX_READ_CHUNKS as usize] = std::array::from_fn(|_| rng.u64(..chunks));
        ensure!(read(&batch, &mut out.0), "a chunk was not cached");
        count += batch.len();
    }
    Ok((count * CHUNK_BYTES * 8) as f64 / began.elapsed().as_secs_f64() / 1e9)
}

//! Chunk reads from a real node over a DPDK port, against dpdk-testpmd sending frames of the same size over the
//! same kind of port. Each has one core to send and one to receive. Run it in an empty network namespace.

mod link;
mod node;
mod reader;
mod testpmd;
pub mod xdp;

use crate::{
    lab,
    report::{Aim, Figure, OURS, Rounds},
    run::Run,
};
use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use link::{FRAME_BYTES, MTU, RECEIVER_ADDRESS, SENDER_ADDRESS};
use node::{ip, start_node, two_cores};
use reader::Reader;
use rustix::process::{Pid, Signal, kill_process};
use std::{path::Path, time::Duration};
use tailcast_proto::limits::CHUNK_BYTES;

/// One that fits the processor's cache, and one that does not. testpmd has none: it never touches a payload.
const WORKING_SETS_MIB: [usize; 2] = [8, 256];
const STREAM_BYTES: usize = WORKING_SETS_MIB[1] << 20;

const SERVER: &str = "127.0.0.1:7400";

#[derive(Clone, Copy, ValueEnum)]
pub enum Driver {
    Memif,
    AfPacket,
}

impl Driver {
    /// Makes a link called `name`, and returns the devices at its sending and its receiving end.
    fn link(self, name: &str) -> Result<[String; 2]> {
        Ok(match self {
            Self::Memif => ["role=server", "role=client"]
                .map(|role| format!("net_memif0,socket={name},{role},bsize=8192")),
            Self::AfPacket => {
                ip(&format!("link add {name}0 mtu {MTU} type veth peer name {name}1 mtu {MTU}"))?;
                (0..2)
                    .try_for_each(|end| ip(&format!("link set {name}{end} addrgenmode none arp off up")))?;
                [0, 1].map(|end| {
                    format!("net_af_packet0,iface={name}{end},framesz=8192,blocksz=32768,framecnt=1024")
                })
            }
        })
    }
}

pub async fn run(run: &Run, driver: Driver, tailcast: &Path) -> Result<()> {
    let [receiving, sending] = two_cores()?;
    ip("link set lo up")?;
    let (directory, [node_device, reader_device], testpmd_devices) =
        (tempfile::tempdir()?, driver.link("ours")?, driver.link("theirs")?);
    let port =
        format!("kind = \"dpdk\", device = \"{node_device}\", address = \"{SENDER_ADDRESS}\", mtu = {MTU}");
    let keys = format!("port = {{ {port} }}\ncache.size = \"400MiB\"");
    let node = start_node(tailcast, directory.path(), SERVER, &keys, sending.id).await?;
    let access = lab::create(SERVER, "reads", None, Some(STREAM_BYTES)).await?;

    ensure!(core_affinity::set_for_current(receiving), "cannot pin the reader");
    let mut reader = Reader::open(reader_device, RECEIVER_ADDRESS, MTU, receiving.id, &access)?;
    if let Driver::AfPacket = driver {
        // The kernel sees each frame too, on the sender's core. It now drops ours as early as testpmd's.
        ip("link set ours1 address 02:00:00:00:00:99")?;
    }
    reader.fill(STREAM_BYTES).context("cannot fill the stream")?;

    let name = node_device.split_once("0,").map_or("", |(name, _)| name);
    let method = format!("{FRAME_BYTES}-byte frames over a virtual port, each checked, with one core a side");
    let period = Duration::from_secs(run.effort.pick(1, 1, 2));
    let mut figures = WORKING_SETS_MIB.map(|mib| {
        let (id, title) = (format!("dpdk-reads-{name}-{mib}"), format!("DPDK reads, {name}, {mib} MiB"));
        Figure::new(&id, &title, "k frames/s", &method).aim(&["testpmd"], Aim::AtLeast(0.9))
    });
    let mut rounds = Rounds::new(run.effort.rounds());
    while rounds.next(&mut figures) {
        for (figure, mib) in figures.iter_mut().zip(WORKING_SETS_MIB) {
            let rate = reader.chunks_per_second(((mib << 20) / CHUNK_BYTES) as u64, period)?;
            figure.push(OURS, rate / 1e3);
            let each = crate::usage::cycles(Duration::from_secs(1))? / rate;
            figure.note("cycles of the node's core for each chunk served, polling included", each);
        }
        // A busy node would keep its core from testpmd.
        kill_process(Pid::from_child(&node.0), Signal::STOP)?;
        let theirs = testpmd::frames_per_second(&testpmd_devices, [sending.id, receiving.id], period);
        kill_process(Pid::from_child(&node.0), Signal::CONT)?;
        let theirs = theirs? / 1e3;
        figures.iter_mut().for_each(|figure| figure.push("testpmd", theirs));
    }
    figures.iter().try_for_each(|figure| run.publish(figure))
}

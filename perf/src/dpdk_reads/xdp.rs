//! Chunk reads from a node's XDP port against those from its kernel port, on one link and by one reader.

use super::{
    node::{ip, start_node, two_cores},
    reader::Reader,
};
use crate::{
    lab,
    report::{Aim, Figure, Rounds},
    run::Run,
};
use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal, kill_process};
use std::{path::Path, process::Command, time::Duration};
use tailcast_proto::limits::CHUNK_BYTES;

const MTU: u16 = 1500;
const STREAM_BYTES: usize = 8 << 20;
const NODE_ADDRESS: &str = "192.0.2.1";
const READER_ADDRESS: &str = "192.0.2.2/24";
/// Each contender's name, `port.kind`, and TCP and UDP port.
const CONTENDERS: [(&str, &str, u16); 2] = [("XDP port", "xdp", 7400), ("Kernel port", "kernel", 7410)];

fn make_link() -> Result<()> {
    for arguments in [
        "link set lo up",
        "link add node type veth peer name reader",
        &format!("address add {NODE_ADDRESS}/24 dev node"),
        "link set node addrgenmode none up",
        "link set reader addrgenmode none arp off up",
    ] {
        ip(arguments)?;
    }
    // The reader must get whole frames, as it would from a wire.
    let output = Command::new("ethtool").args(["-K", "node", "tx", "off", "gso", "off"]).output()?;
    ensure!(output.status.success(), "ethtool cannot turn the link's offloads off");
    Ok(())
}

pub async fn run(run: &Run, tailcast: &Path) -> Result<()> {
    let [receiving, sending] = two_cores()?;
    make_link()?;
    let mut nodes = Vec::new();
    for (name, kind, number) in CONTENDERS {
        let (directory, server) = (tempfile::tempdir()?, format!("127.0.0.1:{number}"));
        let keys = format!(
            "allow_unauthenticated = true\nport = {{ kind = \"{kind}\", address = \"{NODE_ADDRESS}\", mtu = {MTU} }}\ncache.size = \"32MiB\""
        );
        let process = start_node(tailcast, directory.path(), &server, &keys, sending.id).await?;
        let access = lab::create(&server, "reads", None, Some(STREAM_BYTES)).await?;
        // A busy node would keep its core from the other.
        kill_process(Pid::from_child(&process.0), Signal::STOP)?;
        nodes.push((name, access, process, directory));
    }
    ensure!(core_affinity::set_for_current(receiving), "cannot pin the reader");
    let mut reader =
        Reader::open("net_af_packet0,iface=reader".into(), READER_ADDRESS, MTU, receiving.id, &nodes[0].1)?;
    // The kernel sees each frame too, on the sender's core, and now drops it at once.
    ip("link set reader address 02:00:00:00:00:99")?;
    let mut take_turns = |work: &mut dyn FnMut(&str, &mut Reader) -> Result<()>| {
        nodes.iter().try_for_each(|(name, access, process, _)| {
            kill_process(Pid::from_child(&process.0), Signal::CONT)?;
            reader.turn_to(access)?;
            work(name, &mut reader).context(*name)?;
            anyhow::Ok(kill_process(Pid::from_child(&process.0), Signal::STOP)?)
        })
    };
    take_turns(&mut |_, reader| reader.fill(STREAM_BYTES))?;

    let method = format!(
        "Checked chunks over a veth at MTU {MTU}, with one core a side. A veth has no zero-copy mode"
    );
    let figure = Figure::new("xdp-reads", "Reads by AF_XDP", "Gbps", &method);
    let mut figures = [figure.aim(&[CONTENDERS[1].0], Aim::AtLeast(0.9))];
    let period = Duration::from_millis(run.effort.pick(300, 1000, 2000));
    let mut rounds = Rounds::new(run.effort.rounds());
    while rounds.next(&mut figures) {
        take_turns(&mut |name, reader| {
            let chunks = reader.chunks_per_second((STREAM_BYTES / CHUNK_BYTES) as u64, period)?;
            figures[0].push(name, chunks * (8 * CHUNK_BYTES) as f64 / 1e9);
            Ok(())
        })?;
    }
    run.publish(&figures[0])
}

//! Which NUMA nodes a thread's pages come from.

use std::ffi::{c_int, c_ulong};

const INTERLEAVE: c_int = 3;
const MAX_NODES: usize = 1024;
const WORD_BITS: usize = c_ulong::BITS as usize;

fn node_of(core: usize) -> Option<usize> {
    let entries = std::fs::read_dir(format!("/sys/devices/system/cpu/cpu{core}")).ok()?;
    entries.flatten().find_map(|entry| entry.file_name().to_str()?.strip_prefix("node")?.parse().ok())
}

/// From now on the calling thread takes its pages from the nodes of `cores` in turn, and from another only when one has
/// none. Without NUMA, or where a container forbids this, the kernel goes on choosing.
pub fn allocate_near(cores: &[usize]) {
    let mut nodes: [c_ulong; MAX_NODES / WORD_BITS] = [0; _];
    for node in cores.iter().filter_map(|core| node_of(*core)).filter(|node| *node < MAX_NODES) {
        nodes[node / WORD_BITS] |= 1 << (node % WORD_BITS);
    }
    // SAFETY: the kernel reads one bit fewer than it is told, and `nodes` has as many.
    unsafe { libc::syscall(libc::SYS_set_mempolicy, INTERLEAVE, nodes.as_ptr(), MAX_NODES + 1) };
}

//! A reliable connection.

use crate::{
    abi,
    device::{Device, Domain},
    library::{Owned, check},
};
use serde::{Deserialize, Serialize};
use std::{ffi::c_void, io, net::Ipv6Addr, sync::Arc};

/// 4.096 µs times two to this power, or 67 ms. With the retries, a silent peer breaks the connection in half a second.
const TIMEOUT: u8 = 14;
/// Soft-RoCE takes 7, the most, for no limit.
const RETRIES: u8 = 6;
const HOP_LIMIT: u8 = 64;
/// Queue pair and packet numbers have 24 bits.
const NUMBERS: u32 = 1 << 24;

/// What each end of a connection tells the other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Endpoint {
    pub gid: Ipv6Addr,
    pub lid: u16,
    pub queue_pair: u32,
    pub first_packet: u32,
    /// 1 for 256 bytes, up to 5 for 4,096.
    pub mtu: u8,
    /// How many reads it has under way at once.
    pub reads: u8,
}

pub(crate) struct QueuePair {
    pub handle: Owned<abi::QueuePair>,
    pub completions: Owned<c_void>,
    pub endpoint: Endpoint,
}

/// Makes a reliable connection from the device to itself, and sends nothing. Some devices, such as EFA, have none.
pub fn try_connection(device: &Arc<Device>) -> io::Result<()> {
    let attempt = || {
        let domain = Domain::new(device)?;
        // SAFETY: it is dropped before the domain.
        let pair = unsafe { QueuePair::new(&domain, 1, None) }?;
        pair.connect(&domain, &pair.endpoint, 0)
    };
    attempt().map_err(|error| io::Error::other(format!("{device} makes no reliable connection: {error}")))
}

impl QueuePair {
    /// It sends up to `depth` requests at once, and takes no messages.
    ///
    /// # Safety
    /// The result is dropped before the domain and the channel.
    pub unsafe fn new(
        domain: &Domain,
        depth: usize,
        channel: Option<&Owned<abi::Channel>>,
    ) -> io::Result<Self> {
        let verbs = domain.device.verbs;
        let port = &domain.device.port;
        // SAFETY: the queue pair is dropped before its completion queue, and the caller sees to the rest.
        unsafe {
            let completions = domain.completions(depth, channel)?;
            let mut new = abi::NewQueuePair {
                send_cq: completions.pointer,
                recv_cq: completions.pointer,
                cap: abi::Capacity {
                    max_send_wr: depth as u32,
                    max_recv_wr: 1,
                    max_send_sge: 1,
                    max_recv_sge: 1,
                    _inline: 0,
                },
                qp_type: abi::QPT_RC,
                ..Default::default()
            };
            let handle = Owned::new(
                "make a queue pair",
                (verbs.create_qp)(domain.handle.pointer, &mut new),
                verbs.destroy_qp,
            )?;
            let queue_pair = (*handle.pointer).qp_num;
            let first_packet = fastrand::u32(..NUMBERS);
            let endpoint = Endpoint {
                gid: port.gid,
                lid: port.lid,
                queue_pair,
                first_packet,
                mtu: port.mtu,
                reads: port.reads,
            };
            Ok(Self { handle, completions, endpoint })
        }
    }

    /// `access` is what the peer may do.
    pub fn connect(&self, domain: &Domain, peer: &Endpoint, access: u32) -> io::Result<()> {
        if peer.mtu == 0 || peer.reads == 0 || peer.queue_pair.max(peer.first_packet) >= NUMBERS {
            return Err(io::Error::other("the peer's RDMA endpoint is malformed"));
        }
        let port = &domain.device.port;
        let reads = self.endpoint.reads.min(peer.reads);
        let dgid = [peer.gid.to_bits() >> 64, peer.gid.to_bits()].map(|word| (word as u64).to_be());
        let is_other_subnet = peer.gid.segments()[..4] != port.gid.segments()[..4];
        let mut change = abi::Change {
            qp_access_flags: access,
            port_num: port.number,
            path_mtu: port.mtu.min(peer.mtu).into(),
            dest_qp_num: peer.queue_pair,
            rq_psn: peer.first_packet,
            sq_psn: self.endpoint.first_packet,
            max_rd_atomic: reads,
            max_dest_rd_atomic: reads,
            timeout: TIMEOUT,
            retry_cnt: RETRIES,
            ah_attr: abi::Address {
                grh: abi::Route {
                    dgid,
                    sgid_index: port.gid_index,
                    hop_limit: HOP_LIMIT,
                    traffic_class: domain.device.class.traffic_class,
                    ..Default::default()
                },
                dlid: peer.lid,
                sl: domain.device.class.service_level,
                is_global: (port.needs_route || is_other_subnet).into(),
                port_num: port.number,
                ..Default::default()
            },
            ..Default::default()
        };
        let path = abi::QP_AV | abi::QP_PATH_MTU | abi::QP_DEST_QPN;
        let retries = abi::QP_TIMEOUT | abi::QP_RETRY_CNT | abi::QP_RNR_RETRY;
        for (state, fields) in [
            (abi::QPS_INIT, abi::QP_PKEY_INDEX | abi::QP_PORT | abi::QP_ACCESS_FLAGS),
            (abi::QPS_RTR, path | abi::QP_RQ_PSN | abi::QP_MAX_DEST_RD_ATOMIC | abi::QP_MIN_RNR_TIMER),
            (abi::QPS_RTS, retries | abi::QP_SQ_PSN | abi::QP_MAX_QP_RD_ATOMIC),
        ] {
            change.qp_state = state;
            // SAFETY: the queue pair is alive, and the library copies `change`.
            let result = unsafe {
                (domain.device.verbs.modify_qp)(self.handle.pointer, &mut change, abi::QP_STATE | fields)
            };
            check(&format!("connect to {}", peer.gid.to_canonical()), result)?;
        }
        Ok(())
    }
}

//! The parts of `infiniband/verbs.h` that we use. They are a stable ABI, and a test compares them with the header.

#![allow(non_snake_case, reason = "two underscores stand for the dot before a nested field")]

use std::ffi::{c_int, c_void};

/// An object whose fields we never touch.
pub(crate) type Opaque = *mut c_void;

macro_rules! constants {
    ($($name:ident = $value:expr,)*) => {
        $(pub(crate) const $name: u32 = $value;)*
        #[cfg(test)]
        const CONSTANTS: &[(&str, u32)] = &[$((stringify!($name), $name),)*];
    };
}

/// Fields whose names begin with `_` stand for others that we skip. A `prefix` agrees with its C type only as far
/// as its last named field.
macro_rules! structs {
    ($($extent:ident $name:ident = $c:ident { $($field:ident: $type:ty,)* })*) => {
        $(
            #[repr(C)]
            #[derive(Default)]
            pub(crate) struct $name { $(pub $field: $type,)* }
        )*

        #[cfg(test)]
        fn layouts() -> Vec<(String, usize)> {
            let mut facts = Vec::new();
            $(
                let c = stringify!($c);
                if stringify!($extent) == "whole" {
                    facts.push((format!("sizeof(struct {c})"), size_of::<$name>()));
                }
                $(if !stringify!($field).starts_with('_') {
                    let path = stringify!($field).replace("__", ".");
                    facts.push((format!("offsetof(struct {c}, {path})"), std::mem::offset_of!($name, $field)));
                    facts.push((format!("sizeof(((struct {c} *)0)->{path})"), size_of::<$type>()));
                })*
            )*
            facts
        }
    };
}

constants! {
    ACCESS_LOCAL_WRITE = 1,
    ACCESS_REMOTE_READ = 4,
    PORT_ACTIVE = 4,
    LINK_LAYER_ETHERNET = 2,
    QPF_GRH_REQUIRED = 1,
    QPT_RC = 2,
    QPS_INIT = 1,
    QPS_RTR = 2,
    QPS_RTS = 3,
    QP_STATE = 1,
    QP_ACCESS_FLAGS = 1 << 3,
    QP_PKEY_INDEX = 1 << 4,
    QP_PORT = 1 << 5,
    QP_AV = 1 << 7,
    QP_PATH_MTU = 1 << 8,
    QP_TIMEOUT = 1 << 9,
    QP_RETRY_CNT = 1 << 10,
    QP_RNR_RETRY = 1 << 11,
    QP_RQ_PSN = 1 << 12,
    QP_MAX_QP_RD_ATOMIC = 1 << 13,
    QP_MIN_RNR_TIMER = 1 << 15,
    QP_SQ_PSN = 1 << 16,
    QP_MAX_DEST_RD_ATOMIC = 1 << 17,
    QP_DEST_QPN = 1 << 20,
    WR_RDMA_WRITE = 0,
    WR_RDMA_READ = 4,
    SEND_FENCE = 1,
    SEND_SIGNALED = 2,
    WC_SUCCESS = 0,
}

structs! {
    prefix Context = ibv_context {
        _before: [usize; 12],
        ops__poll_cq: Option<unsafe extern "C" fn(Opaque, c_int, *mut Completion) -> c_int>,
        ops__req_notify_cq: Option<unsafe extern "C" fn(Opaque, c_int) -> c_int>,
        _between: [usize; 12],
        ops__post_send: Option<unsafe extern "C" fn(*mut QueuePair, *mut Work, *mut *mut Work) -> c_int>,
    }
    prefix Channel = ibv_comp_channel { _context: usize, fd: c_int, }
    prefix Registration = ibv_mr { _before: [usize; 4], _handle: u32, lkey: u32, rkey: u32, }
    prefix QueuePair = ibv_qp { _before: [usize; 6], _handle: u32, qp_num: u32, }
    whole DeviceAttributes = ibv_device_attr {
        _before: [u64; 18],
        max_qp_rd_atom: c_int,
        _between: [c_int; 2],
        max_qp_init_rd_atom: c_int,
        _after: [u32; 16],
        _last: [u8; 3],
        phys_port_cnt: u8,
    }
    whole Route = ibv_global_route {
        dgid: [u64; 2],
        _flow_label: u32,
        sgid_index: u8,
        hop_limit: u8,
        traffic_class: u8,
    }
    whole Address = ibv_ah_attr { grh: Route, dlid: u16, sl: u8, _between: [u8; 2], is_global: u8, port_num: u8, }
    whole Capacity = ibv_qp_cap {
        max_send_wr: u32,
        max_recv_wr: u32,
        max_send_sge: u32,
        max_recv_sge: u32,
        _inline: u32,
    }
    whole NewQueuePair = ibv_qp_init_attr {
        _context: usize,
        send_cq: Opaque,
        recv_cq: Opaque,
        _srq: usize,
        cap: Capacity,
        qp_type: u32,
        _signal_all: c_int,
    }
    whole Change = ibv_qp_attr {
        qp_state: u32,
        _current: u32,
        path_mtu: u32,
        _migration: [u32; 2],
        rq_psn: u32,
        sq_psn: u32,
        dest_qp_num: u32,
        qp_access_flags: u32,
        _cap: Capacity,
        ah_attr: Address,
        _alternative: Address,
        _keys: [u16; 3],
        max_rd_atomic: u8,
        max_dest_rd_atomic: u8,
        min_rnr_timer: u8,
        port_num: u8,
        timeout: u8,
        retry_cnt: u8,
        _after: [u32; 2],
    }
    whole Span = ibv_sge { addr: u64, length: u32, lkey: u32, }
    whole Work = ibv_send_wr {
        _id: u64,
        next: *mut Work,
        sg_list: *mut Span,
        num_sge: c_int,
        opcode: u32,
        send_flags: u32,
        _immediate: u32,
        wr__rdma__remote_addr: u64,
        wr__rdma__rkey: u32,
        _after: [u64; 9],
    }
    whole Completion = ibv_wc { _id: u64, status: u32, _after: [u32; 9], }
    prefix PortAttributes = ibv_port_attr {
        state: u32,
        _max_mtu: u32,
        active_mtu: u32,
        gid_tbl_len: c_int,
        _limits: [u32; 4],
        _keys: u16,
        lid: u16,
        _between: [u8; 10],
        link_layer: u8,
        flags: u8,
        _room_for_later_versions: [u64; 8],
    }
}

#[cfg(test)]
mod tests {
    use std::{io::Write, path::Path, process::Command};

    #[test]
    fn every_size_offset_and_constant_is_the_headers() {
        if !Path::new("/usr/include/infiniband/verbs.h").exists() {
            assert!(std::env::var_os("CI").is_none(), "install libibverbs-dev");
            return writeln!(std::io::stderr(), "SKIPPED the check of the verbs ABI: no libibverbs-dev")
                .unwrap();
        }
        let constants = super::CONSTANTS.iter().map(|(name, value)| (format!("IBV_{name}"), *value as usize));
        let mut source = tempfile::Builder::new().suffix(".c").tempfile().unwrap();
        writeln!(source, "#include <infiniband/verbs.h>").unwrap();
        for (expression, ours) in constants.chain(super::layouts()) {
            writeln!(source, "_Static_assert({expression} == {ours}, \"{expression} is not {ours}\");")
                .unwrap();
        }
        let compiled = Command::new("cc").arg("-fsyntax-only").arg(source.path()).output().unwrap();
        assert!(compiled.status.success(), "{}", String::from_utf8_lossy(&compiled.stderr));
    }
}

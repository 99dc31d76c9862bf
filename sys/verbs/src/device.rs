//! Finding and opening an active port.

use crate::{
    Choice,
    abi::{self, Opaque},
    choice::{self, Class},
    library::{Library, Owned, check, library},
};
use std::{
    ffi::{CStr, c_void},
    fmt, io,
    net::Ipv6Addr,
    ptr,
    sync::Arc,
};

/// Reads that a queue pair has under way at once, if the device allows as many.
const MAX_READS: i32 = 16;

pub(crate) struct Port {
    pub number: u8,
    pub lid: u16,
    pub gid_index: u8,
    pub gid: Ipv6Addr,
    /// As `ibv_mtu` counts.
    pub mtu: u8,
    /// Whether each packet must have a global route header, as on Ethernet and on a virtual function of InfiniBand.
    pub needs_route: bool,
    pub reads: u8,
}

/// One port of an RDMA device. It is shown as the [`Choice`] that names it.
pub struct Device {
    pub(crate) verbs: &'static Library,
    pub(crate) context: Owned<abi::Context>,
    pub(crate) port: Port,
    pub(crate) class: Class,
    name: String,
}

impl fmt::Display for Device {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}:{}{}", self.name, self.port.number, self.port.gid_index, self.class)
    }
}

impl Device {
    pub fn open(choice: &Choice) -> io::Result<Self> {
        let (wanted, port, gid_index, class) = match choice {
            Choice::Auto => (None, None, None, Class::default()),
            Choice::Off => return Err(io::Error::other("RDMA is switched off")),
            Choice::Named { device, port, gid_index, class } => (Some(device), *port, *gid_index, *class),
        };
        let verbs = library()?;
        let mut count = 0;
        let named = wanted.map_or(String::new(), |name| format!(" {name:?}"));
        let mut result =
            Err(io::Error::other(format!("this host has no RDMA device{named}; see `rdma link`")));
        // SAFETY: a list that is not null holds `count` devices, whose names are C strings. They are valid until the
        // list is freed, and an opened device stays so.
        unsafe {
            let list = (verbs.get_device_list)(&mut count);
            if list.is_null() {
                return result;
            }
            for device in std::slice::from_raw_parts(list, count as usize) {
                let name = CStr::from_ptr((verbs.get_device_name)(*device)).to_string_lossy().into_owned();
                if result.is_err() && wanted.is_none_or(|wanted| *wanted == name) {
                    result = Owned::new("open", (verbs.open_device)(*device), verbs.close_device).and_then(
                        |context| {
                            let port = find_port(verbs, &context, &name, port, gid_index)?;
                            Ok(Self { verbs, context, port, class, name })
                        },
                    );
                }
            }
            (verbs.free_device_list)(list);
        }
        result
    }
}

fn find_port(
    verbs: &Library,
    context: &Owned<abi::Context>,
    name: &str,
    wanted: Option<u8>,
    wanted_index: Option<u8>,
) -> io::Result<Port> {
    let mut device = abi::DeviceAttributes::default();
    // SAFETY: the context is open, and `device` is writable.
    check("describe itself", unsafe { (verbs.query_device)(context.pointer, &mut device) })?;
    let reads = device.max_qp_rd_atom.min(device.max_qp_init_rd_atom).clamp(1, MAX_READS) as u8;
    for number in (1..=device.phys_port_cnt).filter(|number| wanted.is_none_or(|wanted| wanted == *number)) {
        let mut port = abi::PortAttributes::default();
        // SAFETY: as above.
        check("describe a port", unsafe { (verbs.query_port)(context.pointer, number, &mut port) })?;
        let gid = |index: u8| {
            let mut words = [0; 2];
            // SAFETY: as above.
            let result = unsafe { (verbs.query_gid)(context.pointer, number, index.into(), &mut words) };
            let [subnet, interface] = words.map(|word| u128::from(u64::from_be(word)));
            (result == 0 && interface != 0).then(|| (index, Ipv6Addr::from_bits(subnet << 64 | interface)))
        };
        let indexes = (0..=u8::MAX).take(port.gid_tbl_len as usize);
        let gids = indexes.filter(|index| wanted_index.is_none_or(|wanted| wanted == *index)).filter_map(gid);
        let best = gids.min_by_key(|(index, gid)| choice::rank(name, number, *index, *gid));
        if let Some((gid_index, gid)) = best.filter(|_| port.state == abi::PORT_ACTIVE) {
            let is_ethernet = u32::from(port.link_layer) == abi::LINK_LAYER_ETHERNET;
            let needs_route = is_ethernet || u32::from(port.flags) & abi::QPF_GRH_REQUIRED != 0;
            return Ok(Port {
                number,
                lid: port.lid,
                gid_index,
                gid,
                mtu: port.active_mtu as u8,
                needs_route,
                reads,
            });
        }
    }
    Err(io::Error::other(format!(
        "the RDMA device {name} has no such active port with an address; see `rdma link`"
    )))
}

/// A protection domain: a queue pair reaches only the memory that is registered in its own.
pub(crate) struct Domain {
    pub handle: Owned<c_void>,
    pub device: Arc<Device>,
}

impl Domain {
    pub fn new(device: &Arc<Device>) -> io::Result<Self> {
        let verbs = device.verbs;
        // SAFETY: the context is open, and the domain keeps it so.
        let handle = unsafe {
            Owned::new("make a domain", (verbs.alloc_pd)(device.context.pointer), verbs.dealloc_pd)
        }?;
        Ok(Self { handle, device: device.clone() })
    }

    /// Pins `len` bytes, which the device then addresses from 0. `base` is the start of a page.
    ///
    /// # Safety
    /// The result is dropped before the domain. If `access` allows writes, the caller controls when they happen.
    pub unsafe fn register(
        &self,
        base: usize,
        len: usize,
        access: u32,
    ) -> io::Result<Owned<abi::Registration>> {
        let verbs = self.device.verbs;
        // SAFETY: the kernel checks the range.
        unsafe {
            Owned::new(
                "register memory",
                (verbs.reg_mr_iova)(self.handle.pointer, base, len, 0, access),
                verbs.dereg_mr,
            )
        }
    }

    /// # Safety
    /// The result is dropped before the domain and the channel.
    pub unsafe fn completions(
        &self,
        entries: usize,
        channel: Option<&Owned<abi::Channel>>,
    ) -> io::Result<Owned<c_void>> {
        let Device { verbs, context, .. } = &*self.device;
        let (channel, tag): (_, Opaque) =
            (channel.map_or(ptr::null_mut(), |channel| channel.pointer), ptr::null_mut());
        // SAFETY: the context is open, and the channel is null or alive.
        unsafe {
            Owned::new(
                "make a completion queue",
                (verbs.create_cq)(context.pointer, entries as i32, tag, channel, 0),
                verbs.destroy_cq,
            )
        }
    }
}

//! Loading the XDP program and attaching it. It is attached by a link, which ends with the process however that ends.

use super::filter::Filter;
use std::{
    ffi::c_int,
    io,
    os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd},
};

/// Frames on a NIC's further queues go to the kernel.
pub const MAX_QUEUES: u32 = 256;

const MAP_CREATE: c_int = 0;
const MAP_UPDATE: c_int = 2;
const PROGRAM_LOAD: c_int = 5;
const LINK_CREATE: c_int = 28;
const MAP_TYPE_XSKMAP: u32 = 17;
const PROGRAM_TYPE_XDP: u32 = 6;
const ATTACH_TYPE_XDP: u32 = 37;
const GENERIC_MODE: u32 = 2;
const DRIVER_MODE: u32 = 4;

/// These two are the beginnings of members of `union bpf_attr`.
#[repr(C)]
struct Load {
    kind: u32,
    count: u32,
    instructions: u64,
    licence: u64,
    unused: [u32; 6],
    name: [u8; 16],
}

#[repr(C)]
struct Update {
    map: u32,
    padding: u32,
    key: u64,
    value: u64,
}

/// # Safety
/// `attributes` begins as `union bpf_attr` does for `command`, has no padding, and its addresses are valid.
unsafe fn bpf<T>(command: c_int, attributes: &T) -> io::Result<c_int> {
    // SAFETY: by this function's contract. None of our commands writes to the attributes.
    let result =
        unsafe { libc::syscall(libc::SYS_bpf, command, std::ptr::from_ref(attributes), size_of::<T>()) };
    crate::options::check(result as c_int).map(|()| result as c_int)
}

/// # Safety
/// As for [`bpf`], and `command` returns a new descriptor.
unsafe fn create<T>(command: c_int, attributes: &T) -> io::Result<OwnedFd> {
    // SAFETY: by this function's contract.
    unsafe { bpf(command, attributes).map(|fd| OwnedFd::from_raw_fd(fd)) }
}

fn address<T>(pointer: *const T) -> u64 {
    pointer.expose_provenance() as u64
}

/// A program that runs on an interface for as long as this lives.
pub struct Program {
    sockets: OwnedFd,
    _link: OwnedFd,
    is_native: bool,
}

impl Program {
    /// It runs in the NIC's driver if that can be, and otherwise at the entrance of the kernel's stack.
    pub fn attach(interface: u32, filter: Filter) -> io::Result<Self> {
        // SAFETY: the type, the sizes of a key and a value, and the number of entries.
        let sockets = unsafe { create(MAP_CREATE, &[MAP_TYPE_XSKMAP, 4, 4, MAX_QUEUES]) }?;
        let instructions = filter.assemble(sockets.as_raw_fd());
        let load = Load {
            kind: PROGRAM_TYPE_XDP,
            count: instructions.len() as u32,
            instructions: address(instructions.as_ptr()),
            licence: address(c"MIT".as_ptr()),
            unused: [0; 6],
            name: *b"tailcast\0\0\0\0\0\0\0\0",
        };
        // SAFETY: both addresses outlive the call.
        let program = unsafe { create(PROGRAM_LOAD, &load) }?;
        // SAFETY: the program, the interface, the kind of attachment and its flags.
        let link = |mode| unsafe {
            create(LINK_CREATE, &[program.as_raw_fd() as u32, interface, ATTACH_TYPE_XDP, mode])
        };
        let is_taken = |error: &io::Error| matches!(error.raw_os_error(), Some(libc::EBUSY | libc::EEXIST));
        let (link, is_native) = match link(DRIVER_MODE) {
            Ok(link) => (link, true),
            Err(error) if is_taken(&error) => return Err(error),
            Err(_) => (link(GENERIC_MODE)?, false),
        };
        Ok(Self { sockets, _link: link, is_native })
    }

    pub fn is_native(&self) -> bool {
        self.is_native
    }

    /// From now on the frames that it takes from `queue` go to `socket`.
    pub fn feed(&self, queue: u32, socket: BorrowedFd<'_>) -> io::Result<()> {
        let socket = socket.as_raw_fd();
        let update = Update {
            map: self.sockets.as_raw_fd() as u32,
            padding: 0,
            key: address(&raw const queue),
            value: address(&raw const socket),
        };
        // SAFETY: the key and the value have the map's sizes, and outlive the call.
        unsafe { bpf(MAP_UPDATE, &update) }.map(drop)
    }
}

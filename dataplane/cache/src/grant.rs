//! Passing a stream's region to a consumer on the same host, over a Unix socket.
//!
//! The consumer sends a request and the node answers with one byte, with the region's descriptor attached if it
//! grants it. The connection then stays open and silent: its end tells the consumer that the region is stale.

use rustix::{
    fs::{Mode, OFlags},
    net::{
        RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer, SendAncillaryMessage,
        SendFlags, recvmsg, sendmsg,
    },
};
use std::{
    io::{self, IoSlice, IoSliceMut},
    mem::MaybeUninit,
    os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd},
    path::{Path, PathBuf},
};
use tailcast_proto::StreamId;

const VERSION: u8 = 1;
pub const REQUEST_BYTES: usize = 25;

/// `instance` is the running node's, so that another node with the same socket path is never mistaken for it.
pub fn request(instance: u64, stream: StreamId) -> [u8; REQUEST_BYTES] {
    let mut bytes = [VERSION; REQUEST_BYTES];
    bytes[1..9].copy_from_slice(&instance.to_le_bytes());
    bytes[9..].copy_from_slice(&stream.0.to_le_bytes());
    bytes
}

/// The stream that a request to the node `instance` asks for.
pub fn requested(instance: u64, bytes: &[u8; REQUEST_BYTES]) -> Option<StreamId> {
    let stream = StreamId(u128::from_le_bytes(*bytes.last_chunk()?));
    (*bytes == request(instance, stream)).then_some(stream)
}

pub fn send(socket: impl AsFd, region: BorrowedFd<'_>) -> io::Result<()> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let (mut control, fds) = (SendAncillaryBuffer::new(&mut space), [region]);
    control.push(SendAncillaryMessage::ScmRights(&fds));
    sendmsg(socket, &[IoSlice::new(&[VERSION])], &mut control, SendFlags::NOSIGNAL)?;
    Ok(())
}

pub fn receive(socket: impl AsFd) -> io::Result<OwnedFd> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    recvmsg(socket, &mut [IoSliceMut::new(&mut [0])], &mut control, RecvFlags::CMSG_CLOEXEC)?;
    let region = control.drain().find_map(|message| match message {
        RecvAncillaryMessage::ScmRights(mut fds) => fds.next(),
        _ => None,
    });
    region.ok_or_else(|| io::Error::other("the node did not grant the stream's memory"))
}

/// A socket's path by way of its open directory, since a socket address holds only 107 bytes.
pub struct ShortPath {
    _directory: OwnedFd,
    pub path: PathBuf,
}

impl ShortPath {
    pub fn to(socket: &Path) -> io::Result<Self> {
        let (parent, name) = socket.parent().zip(socket.file_name()).ok_or(io::ErrorKind::InvalidInput)?;
        let directory =
            rustix::fs::open(parent, OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?;
        Ok(Self {
            path: Path::new(&format!("/proc/self/fd/{}", directory.as_raw_fd())).join(name),
            _directory: directory,
        })
    }
}

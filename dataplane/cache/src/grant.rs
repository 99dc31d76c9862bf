//! Passing a stream's heads to a consumer on the same host, over a Unix socket.
//!
//! The consumer sends a request and the node answers with one byte. If it grants the request, the descriptors of the
//! heads' region and of a socket for [lending](crate::lending) are attached, and else the reason follows. The
//! connection then stays open: its end tells the consumer that the region is stale.

use rustix::{
    fs::{Mode, OFlags},
    net::{
        RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer, SendAncillaryMessage,
        SendFlags, recvmsg, sendmsg,
    },
    process::{Resource, getrlimit},
};
use std::{
    fs,
    io::{self, IoSlice, IoSliceMut},
    mem::MaybeUninit,
    os::{
        fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd},
        unix::{
            fs::{FileTypeExt, PermissionsExt},
            net::{UnixListener, UnixStream},
        },
    },
    path::{Path, PathBuf},
};
use tailcast_proto::StreamId;

const VERSION: u8 = 1;
const MAX_FDS: usize = 2;
pub const REQUEST_BYTES: usize = 33;

/// `instance` is the running node's, so that another node with the same socket path is never mistaken for it.
/// `proof` is of a ticket to the stream.
pub fn request(instance: u64, stream: StreamId, proof: u64) -> [u8; REQUEST_BYTES] {
    let mut bytes = [VERSION; REQUEST_BYTES];
    bytes[1..9].copy_from_slice(&instance.to_le_bytes());
    bytes[9..25].copy_from_slice(&stream.0.to_le_bytes());
    bytes[25..].copy_from_slice(&proof.to_le_bytes());
    bytes
}

/// The stream that a request to the node `instance` asks for, and its proof.
pub fn requested(instance: u64, bytes: &[u8; REQUEST_BYTES]) -> Option<(StreamId, u64)> {
    let stream = StreamId(u128::from_le_bytes(*bytes[9..].first_chunk()?));
    let proof = u64::from_le_bytes(*bytes.last_chunk()?);
    (*bytes == request(instance, stream, proof)).then_some((stream, proof))
}

pub(crate) fn send_with(socket: impl AsFd, bytes: &[u8], fds: &[BorrowedFd<'_>]) -> io::Result<()> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(MAX_FDS))];
    let mut control = SendAncillaryBuffer::new(&mut space);
    if !fds.is_empty() {
        control.push(SendAncillaryMessage::ScmRights(fds));
    }
    sendmsg(socket, &[IoSlice::new(bytes)], &mut control, SendFlags::NOSIGNAL)?;
    Ok(())
}

pub(crate) fn receive_with(socket: impl AsFd, bytes: &mut [u8]) -> io::Result<[Option<OwnedFd>; MAX_FDS]> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(MAX_FDS))];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    recvmsg(socket, &mut [IoSliceMut::new(bytes)], &mut control, RecvFlags::CMSG_CLOEXEC)?;
    let received = control.drain().find_map(|message| match message {
        RecvAncillaryMessage::ScmRights(mut fds) => Some(std::array::from_fn(|_| fds.next())),
        _ => None,
    });
    Ok(received.unwrap_or_default())
}

/// `lending` is the consumer's end of a [`pair`](crate::lending::pair).
pub fn send(socket: impl AsFd, heads: BorrowedFd<'_>, lending: OwnedFd) -> io::Result<()> {
    send_with(socket, &[VERSION], &[heads, lending.as_fd()])
}

/// The whole answer to a request that is not granted.
pub fn refusal(reason: &str) -> Vec<u8> {
    [&[VERSION], reason.as_bytes()].concat()
}

/// The heads' region, and the socket for lending unless the node is of the first release. `None` if the rest of the
/// connection is the reason.
pub fn receive(socket: impl AsFd) -> io::Result<Option<(OwnedFd, Option<OwnedFd>)>> {
    let [heads, lending] = receive_with(socket, &mut [0])?;
    Ok(heads.map(|heads| (heads, lending)))
}

/// Removes its socket when dropped.
pub struct SocketFile(pub PathBuf);

impl Drop for SocketFile {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

/// Listens without blocking, in place of any socket that no one serves.
pub fn listen(path: &Path) -> io::Result<(UnixListener, SocketFile)> {
    let short = ShortPath::to(path)?;
    let is_socket = fs::symlink_metadata(path).is_ok_and(|found| found.file_type().is_socket());
    if is_socket && UnixStream::connect(&short.path).is_err() {
        fs::remove_file(path)?;
    }
    let socket = UnixListener::bind(&short.path)?;
    let file = SocketFile(path.to_owned());
    socket.set_nonblocking(true)?;
    // It gives no more than UDP does. The directory's mode decides who gets this far.
    fs::set_permissions(path, fs::Permissions::from_mode(0o666))?;
    Ok((socket, file))
}

/// How many consumers may hold a connection: each takes two descriptors, and half of all are left for other work.
pub fn connection_permits() -> usize {
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX).min(1 << 21) as usize / 4
}

/// A socket's path by way of its open directory, since a socket address holds only 107 bytes.
pub struct ShortPath {
    _directory: OwnedFd,
    pub path: PathBuf,
}

impl ShortPath {
    pub fn to(socket: &Path) -> io::Result<Self> {
        let socket = std::path::absolute(socket)?;
        let (parent, name) = socket.parent().zip(socket.file_name()).ok_or(io::ErrorKind::InvalidInput)?;
        let directory =
            rustix::fs::open(parent, OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?;
        Ok(Self {
            path: Path::new(&format!("/proc/self/fd/{}", directory.as_raw_fd())).join(name),
            _directory: directory,
        })
    }
}

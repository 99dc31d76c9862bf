//! Passing a stream's region to a consumer on the same host, over a Unix socket.
//!
//! The consumer sends a request and the node answers with one byte, with the region's descriptor attached if it
//! grants it, and else followed by the reason. The connection then stays open: its end tells the consumer that the
//! region is stale.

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
    let (stream, proof) =
        (StreamId(u128::from_le_bytes(*bytes[9..].first_chunk()?)), u64::from_le_bytes(*bytes.last_chunk()?));
    (*bytes == request(instance, stream, proof)).then_some((stream, proof))
}

pub fn send(socket: impl AsFd, region: BorrowedFd<'_>) -> io::Result<()> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let (mut control, fds) = (SendAncillaryBuffer::new(&mut space), [region]);
    control.push(SendAncillaryMessage::ScmRights(&fds));
    sendmsg(socket, &[IoSlice::new(&[VERSION])], &mut control, SendFlags::NOSIGNAL)?;
    Ok(())
}

/// The whole answer to a request that is not granted.
pub fn refusal(reason: &str) -> Vec<u8> {
    [&[VERSION], reason.as_bytes()].concat()
}

/// `None` if the rest of the connection is the reason.
pub fn receive(socket: impl AsFd) -> io::Result<Option<OwnedFd>> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    recvmsg(socket, &mut [IoSliceMut::new(&mut [0])], &mut control, RecvFlags::CMSG_CLOEXEC)?;
    let region = control.drain().find_map(|message| match message {
        RecvAncillaryMessage::ScmRights(mut fds) => fds.next(),
        _ => None,
    });
    Ok(region)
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
    let (socket, file) = (UnixListener::bind(&short.path)?, SocketFile(path.to_owned()));
    socket.set_nonblocking(true)?;
    // It gives no more than UDP does. The directory's mode decides who gets this far.
    fs::set_permissions(path, fs::Permissions::from_mode(0o666))?;
    Ok((socket, file))
}

/// How many consumers may hold a connection: half the limit on open files, so that the rest is left for other work.
pub fn seats() -> usize {
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX).min(1 << 21) as usize / 2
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

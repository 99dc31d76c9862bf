//! How a consumer that maps a stream's heads gets its segments and a page of pins.
//!
//! A [grant](crate::grant) comes with one end of a socket pair for this. Whenever the heads' region says that the
//! segments have changed, the consumer sends a request, and gets a message for each segment and one that ends the list.
//! The writers heed its pins until it has closed its end, which the kernel does when the process dies.

use crate::{CacheReader, Lender, Segment, grant};
use rustix::net::{AddressFamily, SocketFlags, SocketType, socketpair, sockopt};
use std::{
    io,
    os::fd::{AsFd, BorrowedFd, OwnedFd},
    sync::Arc,
};
use tailcast_hugepages::{PINS_PER_PAGE, Pins, View, Writable};
use tokio::{io::Interest, net::UnixStream};

const VERSION: u8 = 1;
const LIST: u8 = 1;
const SEGMENT: u8 = 128;
const PIN_PAGE: u8 = 129;
const END: u8 = 130;

#[derive(Clone, Copy)]
struct Message {
    kind: u8,
    lane: u16,
    id: u32,
}

impl Message {
    const BYTES: usize = 8;

    fn of(kind: u8) -> Self {
        Self { kind, lane: 0, id: 0 }
    }

    async fn send(self, socket: &UnixStream, fds: &[BorrowedFd<'_>]) -> io::Result<()> {
        let mut bytes = [VERSION, self.kind, 0, 0, 0, 0, 0, 0];
        bytes[2..4].copy_from_slice(&self.lane.to_le_bytes());
        bytes[4..].copy_from_slice(&self.id.to_le_bytes());
        socket.async_io(Interest::WRITABLE, || grant::send_with(socket, &bytes, fds)).await
    }

    /// `None` if it is not of this version.
    fn decode([version, kind, low, high, id @ ..]: [u8; Self::BYTES]) -> Option<Self> {
        (version == VERSION).then_some(Self {
            kind,
            lane: u16::from_le_bytes([low, high]),
            id: u32::from_le_bytes(id),
        })
    }
}

/// The end to [`serve`], and the consumer's.
pub fn pair() -> io::Result<(OwnedFd, OwnedFd)> {
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    let (ours, theirs) = socketpair(AddressFamily::UNIX, SocketType::SEQPACKET, flags, None)?;
    // So a consumer that does not read keeps only a few of our descriptors in flight.
    sockopt::set_socket_send_buffer_size(&ours, 1)?;
    Ok((ours, theirs))
}

/// Answers one consumer until it has closed its end. If it is cancelled, the consumer's pins stay in force for as long
/// as the cache lives, since the consumer may still use what they cover.
pub async fn serve(socket: OwnedFd, lender: Arc<Lender>) {
    let Ok(socket) = UnixStream::from_std(socket.into()) else { return };
    let mut pin_page = None;
    loop {
        let mut bytes = [0; Message::BYTES];
        match socket.async_io(Interest::READABLE, || Ok(rustix::io::read(&socket, &mut bytes)?)).await {
            Ok(1..) if Message::decode(bytes).is_some_and(|request| request.kind == LIST) => {
                // The consumer gives up on an answer that does not come.
                let _ = list(&socket, &lender, &mut pin_page).await;
            }
            // An honest consumer sends nothing else, so only its own loans are at stake.
            _ => return pin_page.into_iter().for_each(|base| lender.remove_pin_page(base)),
        }
    }
}

async fn list(socket: &UnixStream, lender: &Lender, pin_page: &mut Option<usize>) -> io::Result<()> {
    if pin_page.is_none()
        && let Some(page) = lender.add_pin_page()
    {
        *pin_page = Some(page.memory().base());
        Message::of(PIN_PAGE).send(socket, &[page.as_fd()]).await?;
    }
    for segment in lender.reader().segments() {
        if let Some(region) = &segment.region {
            let message = Message { kind: SEGMENT, lane: segment.lane() as u16, id: segment.id() };
            message.send(socket, &[region.as_fd()]).await?;
        }
    }
    Message::of(END).send(socket, &[]).await
}

/// The consumer's end.
pub struct Borrower {
    socket: UnixStream,
    cache: CacheReader,
    pins: Option<Pins>,
}

impl Borrower {
    pub fn new(socket: OwnedFd, cache: CacheReader) -> io::Result<Self> {
        Ok(Self { socket: UnixStream::from_std(socket.into())?, cache, pins: None })
    }

    /// `None` while the node has given all its pages to other processes.
    pub fn pins(&self) -> Option<&Pins> {
        self.pins.as_ref()
    }

    /// Has the cache and its clones map the segments that there are now, and unmap the others. Returns the
    /// [version](CacheReader::segments_version) that they are at least. It must not be cancelled and called again.
    pub async fn update(&mut self) -> io::Result<u32> {
        let version = self.cache.segments_version();
        let known = self.cache.segments();
        let mut lanes = vec![Vec::new(); self.cache.layout().lanes as usize];
        Message::of(LIST).send(&self.socket, &[]).await?;
        loop {
            match self.receive().await? {
                (Message { kind: END, .. }, _) => break,
                (Message { kind: PIN_PAGE, .. }, Some(fd)) => {
                    let page = Writable::open(fd).ok().filter(|page| page.bytes() >= 8 * PINS_PER_PAGE);
                    // Its loans keep the socket open, and so keep their pins in force.
                    let socket = self.socket.as_fd().try_clone_to_owned().ok();
                    self.pins = page.zip(socket).map(|(page, socket)| Pins::new(page, socket));
                }
                (Message { kind: SEGMENT, lane, id }, fd) => {
                    // One that cannot be mapped is left out, and its chunks are misses.
                    let map = || Segment::new(id, lane.into(), View::open(fd?).ok()?, None);
                    let segment = known.iter().find(|known| known.id() == id).cloned().or_else(map);
                    lanes
                        .get_mut(usize::from(lane))
                        .into_iter()
                        .zip(segment)
                        .for_each(|(lane, it)| lane.push(it));
                }
                _ => {}
            }
        }
        (0..).zip(lanes).for_each(|(lane, segments)| self.cache.set_segments(lane, segments));
        Ok(version)
    }

    async fn receive(&self) -> io::Result<(Message, Option<OwnedFd>)> {
        let mut bytes = [0; Message::BYTES];
        let [fd, _] = self
            .socket
            .async_io(Interest::READABLE, || grant::receive_with(&self.socket, &mut bytes))
            .await?;
        Ok((Message::decode(bytes).ok_or(io::ErrorKind::UnexpectedEof)?, fd))
    }
}

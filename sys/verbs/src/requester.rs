//! The side that reads: one batch at a time, into a buffer that is out of reach while the device may write it.

use crate::{
    Device, Endpoint, abi,
    device::Domain,
    library::{Owned, check},
    queue_pair::QueuePair,
};
use std::{
    ffi::CStr,
    io,
    ops::Range,
    os::fd::{BorrowedFd, RawFd},
    ptr,
    sync::Arc,
    time::Duration,
};
use tokio::{
    io::{Interest, unix::AsyncFd},
    time::{Instant, timeout_at},
};

/// A device reports a silent peer long before this.
const DEADLINE: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug)]
pub enum Verb {
    Read,
    /// For showing that it is refused.
    Write,
}

#[derive(Clone, Debug)]
pub struct Transfer {
    pub remote: Range<usize>,
    /// Where in the buffer.
    pub at: usize,
    /// It begins only once every read before it has ended.
    pub is_fenced: bool,
}

enum State {
    Idle,
    /// With its deadline.
    Busy(Instant),
    /// For good. The device may still be writing the buffer.
    Broken(String),
}

impl State {
    fn broken(error: io::Error) -> Self {
        Self::Broken(error.to_string())
    }
}

/// It needs a tokio runtime.
pub struct Requester {
    /// The channel's descriptor.
    events: AsyncFd<RawFd>,
    queue_pair: QueuePair,
    channel: Owned<abi::Channel>,
    registration: Owned<abi::Registration>,
    domain: Domain,
    /// The buffer, after enough to reach the start of a page.
    memory: Vec<u8>,
    buffer: Range<usize>,
    depth: usize,
    state: State,
}

impl Requester {
    /// A batch has up to `depth` transfers.
    pub fn new(device: &Arc<Device>, depth: usize, buffer_bytes: usize) -> io::Result<Self> {
        let domain = Domain::new(device)?;
        let verbs = device.verbs;
        let page = rustix::param::page_size();
        let mut memory = vec![0u8; buffer_bytes + page];
        let address = memory.as_mut_ptr().expose_provenance();
        let start = address.next_multiple_of(page) - address;
        // SAFETY: fields and locals are dropped in an order that puts each object before what it was made from. The
        // device writes the buffer only for `post`, and the channel's descriptor is open while the channel is.
        unsafe {
            let registration = domain.register(address + start, buffer_bytes, abi::ACCESS_LOCAL_WRITE)?;
            let channel = (verbs.create_comp_channel)(device.context.pointer);
            let channel = Owned::new("make a completion channel", channel, verbs.destroy_comp_channel)?;
            rustix::io::ioctl_fionbio(BorrowedFd::borrow_raw((*channel.pointer).fd), true)?;
            let queue_pair = QueuePair::new(&domain, depth, Some(&channel))?;
            let buffer = start..start + buffer_bytes;
            let events = AsyncFd::register_with_interest((*channel.pointer).fd, Interest::READABLE)?;
            Ok(Self {
                events,
                queue_pair,
                channel,
                registration,
                domain,
                memory,
                buffer,
                depth,
                state: State::Idle,
            })
        }
    }

    pub fn endpoint(&self) -> Endpoint {
        self.queue_pair.endpoint
    }

    pub fn connect(&mut self, peer: &Endpoint) -> io::Result<()> {
        self.queue_pair.connect(&self.domain, peer, 0)
    }

    fn context(&self) -> &abi::Context {
        // SAFETY: the context is open, and its table of operations does not change.
        unsafe { &*self.domain.device.context.pointer }
    }

    /// Runs a batch on the peer's memory with `key`, and returns the buffer. The device refuses a transfer that leaves
    /// either. After an error the connection is useless. It may be cancelled.
    pub async fn run(&mut self, verb: Verb, key: u32, transfers: &[Transfer]) -> io::Result<&[u8]> {
        self.finish().await?;
        self.state = self
            .post(verb, key, transfers)
            .map_or_else(State::broken, |()| State::Busy(Instant::now() + DEADLINE));
        self.finish().await?;
        Ok(&self.memory[self.buffer.clone()])
    }

    async fn finish(&mut self) -> io::Result<()> {
        loop {
            if let State::Busy(deadline) = self.state {
                self.state = match self.take_completion() {
                    Ok(true) => State::Idle,
                    Ok(false) if Instant::now() < deadline => State::Busy(deadline),
                    Ok(false) => State::broken(io::ErrorKind::TimedOut.into()),
                    Err(error) => State::broken(error),
                };
            }
            match &self.state {
                State::Idle => return Ok(()),
                State::Busy(deadline) => {
                    if let Ok(ready) = timeout_at(*deadline, self.events.readable()).await {
                        ready?.clear_ready();
                    }
                }
                State::Broken(why) => return Err(io::Error::other(why.clone())),
            }
        }
    }

    fn post(&mut self, verb: Verb, key: u32, transfers: &[Transfer]) -> io::Result<()> {
        assert!((1..=self.depth).contains(&transfers.len()), "the batch fits the queue");
        // SAFETY: the registration is alive.
        let lkey = unsafe { (*self.registration.pointer).lkey };
        let span = |transfer: &Transfer| abi::Span {
            addr: transfer.at as u64,
            length: transfer.remote.len() as u32,
            lkey,
        };
        let mut spans: Vec<abi::Span> = transfers.iter().map(span).collect();
        let mut works = Vec::<abi::Work>::with_capacity(transfers.len());
        let first = works.as_mut_ptr();
        let first_span = spans.as_mut_ptr();
        for (index, transfer) in transfers.iter().enumerate() {
            let is_last = index + 1 == transfers.len();
            works.push(abi::Work {
                next: if is_last { ptr::null_mut() } else { first.wrapping_add(index + 1) },
                sg_list: first_span.wrapping_add(index),
                num_sge: 1,
                opcode: if matches!(verb, Verb::Read) { abi::WR_RDMA_READ } else { abi::WR_RDMA_WRITE },
                // Requests complete in order, and one that fails is always reported.
                send_flags: u32::from(is_last) * abi::SEND_SIGNALED
                    + u32::from(transfer.is_fenced) * abi::SEND_FENCE,
                wr__rdma__remote_addr: transfer.remote.start as u64,
                wr__rdma__rkey: key,
                ..Default::default()
            });
        }
        let post = self.context().ops__post_send.ok_or(io::ErrorKind::Unsupported)?;
        // SAFETY: the list lies in vectors that have not moved, and the library copies it. The state keeps the buffer
        // from being read until the last request has completed.
        check("take a read", unsafe { post(self.queue_pair.handle.pointer, first, &mut ptr::null_mut()) })
    }

    fn take_completion(&self) -> io::Result<bool> {
        let verbs = self.domain.device.verbs;
        let queue = self.queue_pair.completions.pointer;
        let operations = self.context().ops__req_notify_cq.zip(self.context().ops__poll_cq);
        let (arm, poll) = operations.ok_or(io::ErrorKind::Unsupported)?;
        let mut completion = abi::Completion::default();
        // SAFETY: the channel and its one queue are alive, and each status has a static name. An event is acknowledged
        // at once, or destroying the queue would wait for that.
        unsafe {
            while (verbs.get_cq_event)(self.channel.pointer, &mut ptr::null_mut(), &mut ptr::null_mut()) == 0
            {
                (verbs.ack_cq_events)(queue, 1);
            }
            check("watch for completions", arm(queue, 0))?;
            match poll(queue, 1, &mut completion) {
                0 => Ok(false),
                1 if completion.status == abi::WC_SUCCESS => Ok(true),
                1 => Err(io::Error::other(
                    CStr::from_ptr((verbs.wc_status_str)(completion.status)).to_string_lossy(),
                )),
                _ => Err(io::Error::other("the completion queue has failed")),
            }
        }
    }
}

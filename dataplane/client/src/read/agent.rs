//! The path by the host's agent: its cache is mapped, and it is asked for what that lacks.

use super::{
    mapped::{Granted, Mapped},
    signal::Signal,
    ticket::SharedTicket,
};
use crate::retry::Backoff;
use std::{
    collections::HashMap,
    env, io,
    path::{Path, PathBuf},
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};
use tailcast_api::Access;
use tailcast_proto::agent::{self, Answer, Hello, Want};
use tailcast_trust::Purpose;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, BufReader},
    net::UnixStream,
    sync::{mpsc, oneshot},
    time::{sleep, timeout},
};

const VARIABLE: &str = "TAILCAST_AGENT";
const SYSTEM_SOCKET: &str = "/run/tailcast/agent.sock";
const PING_EVERY: Duration = Duration::from_secs(1);
/// An agent that is silent for this long has hung.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(3);
/// An absent agent is looked for this often. One that declines is asked less and less, down to the second.
const LOOK_EVERY: Duration = Duration::from_secs(1);
const ASK_AT_LEAST_EVERY: Duration = Duration::from_secs(30);
const QUEUE: usize = 256;

fn own_socket() -> PathBuf {
    let directory = env::var_os("XDG_RUNTIME_DIR").filter(|path| !path.is_empty()).unwrap_or("/tmp".into());
    Path::new(&directory).join(format!("tailcast-agent-{}.sock", rustix::process::geteuid().as_raw()))
}

/// Where this user's consumers look for an agent, in order. An agent listens at the first.
pub fn sockets() -> Vec<PathBuf> {
    match env::var_os(VARIABLE).filter(|path| !path.is_empty()) {
        Some(path) => vec![path.into()],
        None if rustix::process::geteuid().is_root() => vec![SYSTEM_SOCKET.into()],
        None => vec![own_socket(), SYSTEM_SOCKET.into()],
    }
}

type Request = (Want, oneshot::Sender<bool>);

pub(super) struct Agent {
    pub mapped: Mapped,
    requests: mpsc::Sender<Request>,
}

impl Agent {
    pub async fn open(
        named: Option<&Path>,
        access: &Access,
        ticket: &SharedTicket,
        signal: &Arc<Signal>,
    ) -> io::Result<Self> {
        let (socket, granted) = greet(named, access, ticket).await?;
        let (requests, queue) = mpsc::channel(QUEUE);
        let pings = requests.clone();
        let lost = "the agent has stopped serving the stream";
        let ended = async move {
            tokio::select! { _ = carry(socket, queue) => {}, () = ping(pings) => {} }
        };
        Ok(Self { mapped: Mapped::new(granted, signal, ended, lost), requests })
    }

    /// Returns whether the agent has done it.
    pub async fn ask(&self, want: Want) -> bool {
        ask(&self.requests, want).await
    }
}

/// Returns once an agent would serve the stream.
pub(super) async fn arrival(named: Option<&Path>, access: &Access, ticket: &SharedTicket) {
    let mut backoff = Backoff::new(LOOK_EVERY, ASK_AT_LEAST_EVERY);
    loop {
        sleep(backoff.next()).await;
        match greet(named, access, ticket).await {
            Ok(_) => return,
            Err(error) if error.kind() == io::ErrorKind::Other => {}
            Err(_) => backoff = Backoff::new(LOOK_EVERY, ASK_AT_LEAST_EVERY),
        }
    }
}

async fn connect(named: Option<&Path>) -> io::Result<UnixStream> {
    let mut failures = Vec::new();
    for path in named.map_or_else(sockets, |path| vec![path.to_owned()]) {
        // Anyone can make a socket of that name in a shared directory.
        let is_trusted = |socket: &UnixStream| {
            path != own_socket()
                || socket.peer_cred().is_ok_and(|peer| peer.uid() == rustix::process::geteuid().as_raw())
        };
        match super::mapped::connect(&path).await {
            Ok(socket) if is_trusted(&socket) => return Ok(socket),
            Ok(_) => failures.push(format!("{} is another user's", path.display())),
            Err(error) => failures.push(error.to_string()),
        }
    }
    Err(io::Error::new(io::ErrorKind::NotFound, failures.join(", ")))
}

async fn greet(
    named: Option<&Path>,
    access: &Access,
    ticket: &SharedTicket,
) -> io::Result<(UnixStream, Granted)> {
    let cluster = access.cluster.clone();
    let stream = &access.stream;
    let hello = Hello {
        version: agent::VERSION,
        cluster,
        stream: stream.name.clone(),
        id: stream.id,
        incarnation: access.incarnation,
        proof: ticket.prove(Purpose::Agent),
    };
    let greeting = async {
        let mut socket = connect(named).await?;
        socket.write_all(&[serde_json::to_vec(&hello)?, b"\n".into()].concat()).await?;
        Ok((super::mapped::receive(&mut socket, stream).await?, socket))
    };
    timeout(ANSWER_TIMEOUT, greeting).await?.map(|(granted, socket)| (socket, granted))
}

async fn ask(requests: &mpsc::Sender<Request>, want: Want) -> bool {
    let (answer, answered) = oneshot::channel();
    requests.send((want, answer)).await.is_ok() && answered.await.unwrap_or_default()
}

async fn ping(requests: mpsc::Sender<Request>) {
    while timeout(ANSWER_TIMEOUT, ask(&requests, Want::Ping)).await.unwrap_or_default() {
        sleep(PING_EVERY).await;
    }
}

/// Ends with the connection.
async fn carry(mut socket: UnixStream, mut queue: mpsc::Receiver<Request>) -> io::Result<()> {
    let (reader, mut writer) = socket.split();
    let open = Mutex::new(HashMap::new());
    let open = || open.lock().unwrap_or_else(PoisonError::into_inner);
    let asking = async {
        for id in 0u64.. {
            let Some((want, answer)) = queue.recv().await else { break };
            open().insert(id, answer);
            writer.write_all(&want.encode(id)).await?;
        }
        Ok(())
    };
    let hearing = async {
        let mut reader = BufReader::new(reader);
        let mut bytes = [0; Answer::BYTES];
        loop {
            reader.read_exact(&mut bytes).await?;
            let Answer { id, is_done } = Answer::decode(bytes);
            open().remove(&id).map(|answer: oneshot::Sender<bool>| answer.send(is_done));
        }
    };
    tokio::select! { ended = asking => ended, ended = hearing => ended }
}

//! Stands between a node's first loop and its peers, as a hostile network does.
//!
//! Peers learn a loop's address from the admin API. So the tap passes those requests on too, with the lab's own
//! credentials, and puts its address into the answers. Of the datagrams it knows no key.

use super::*;
use std::{
    collections::HashMap,
    io::{BufRead, BufReader},
    net::{SocketAddr, TcpListener},
    sync::{Mutex, Weak},
    thread,
    time::Duration,
};

/// Is given the last request and the node's reply, and returns what the client gets before that reply.
pub type Forger = fn(request: &[u8], reply: &[u8], earlier: &[Vec<u8>]) -> Vec<Vec<u8>>;

/// Its threads look this often whether it has been dropped.
const LOOK_EVERY: Duration = Duration::from_millis(200);

pub struct Tap {
    pub server: SocketAddr,
    captured: Arc<Mutex<Vec<Vec<u8>>>>,
}

impl Tap {
    pub fn start(lab: &Lab, node: &str, forger: Forger) -> Self {
        let node = lab.node(node);
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let front = UdpSocket::bind("127.0.0.1:0").unwrap();
        let tap = Self { server: listener.local_addr().unwrap(), captured: Arc::default() };
        let target: SocketAddr = node.json("status")["loops"][0].as_str().unwrap().parse().unwrap();
        let swap = [target, front.local_addr().unwrap()].map(|address| format!(r#""loops":["{address}""#));
        let files = lab.nodes().into_iter().map(|node| node.config.with_file_name("credential.pem"));
        let credentials =
            Vec::from_iter(files.chain(node.credential()).filter(|it| it.exists()).map(|it| open(&it)));
        let captured = Arc::downgrade(&tap.captured);
        let is_wanted = captured.clone();
        thread::spawn(move || relay_datagrams(front, target, captured, forger));
        thread::spawn(move || {
            for socket in listener.incoming().flatten().take_while(|_| is_wanted.strong_count() > 0) {
                let (node, credentials, swap) = (node.clone(), credentials.clone(), swap.clone());
                thread::spawn(move || relay_request(socket, &node, &credentials, &swap));
            }
        });
        tap
    }

    pub fn captured(&self) -> Vec<Vec<u8>> {
        self.captured.lock().unwrap().clone()
    }
}

impl Drop for Tap {
    fn drop(&mut self) {
        self.captured = Arc::default();
        let _ = TcpStream::connect(self.server);
    }
}

fn relay_request(
    mut socket: TcpStream,
    node: &Node,
    credentials: &[Arc<Credential>],
    swap: &[String; 2],
) -> Option<()> {
    let mut caller = None;
    let socket: Box<dyn Connection> = match credentials.iter().find(|it| it.holder.name.as_str() == node.name)
    {
        None => Box::new(socket),
        Some(own) => {
            let mut tls = rustls::ServerConnection::new(own.server.clone()).unwrap();
            tls.complete_io(&mut socket).ok()?;
            let holder = tailcast_trust::Holder::of(tls.peer_certificates()?.first()?)?;
            caller = credentials.iter().find(|it| it.holder == holder);
            Box::new(rustls::StreamOwned::new(tls, socket))
        }
    };
    let mut socket = BufReader::new(socket);
    let head =
        Vec::from_iter((&mut socket).lines().map_while(Result::ok).take_while(|line| !line.is_empty()));
    let len = head.iter().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
    let body = std::io::read_to_string((&mut socket).take(len.unwrap_or(0))).ok()?;
    TcpStream::connect(&node.server).ok()?;
    let (status, answer) =
        call(&node.server, caller.map(|it| &**it), head.first()?.rsplit_once(' ')?.0, &body)?;
    let answer = answer.replace(&swap[0], &swap[1]);
    let answer = format!("HTTP/1.1 {status} -\r\ncontent-length: {}\r\n\r\n{answer}", answer.len());
    socket.get_mut().write_all(answer.as_bytes()).ok()
}

fn relay_datagrams(
    front: UdpSocket,
    target: SocketAddr,
    captured: Weak<Mutex<Vec<Vec<u8>>>>,
    forger: Forger,
) {
    let mut peers = HashMap::new();
    receive_all(&front, &captured, |request, peer, _| {
        let (back, last_request) = peers.entry(peer).or_insert_with(|| {
            let back = Arc::new(UdpSocket::bind("127.0.0.1:0").unwrap());
            let last_request = Arc::new(Mutex::new(Vec::new()));
            let shared = (back.clone(), last_request.clone());
            let (front, captured) = (front.try_clone().unwrap(), captured.clone());
            thread::spawn(move || {
                receive_all(&back, &captured, |reply, _, earlier| {
                    let forged = forger(&last_request.lock().unwrap(), reply, earlier);
                    forged
                        .iter()
                        .map(Vec::as_slice)
                        .chain([reply])
                        .for_each(|it| drop(front.send_to(it, peer)));
                })
            });
            shared
        });
        *last_request.lock().unwrap() = request.into();
        let _ = back.send_to(request, target);
    });
}

fn receive_all(
    socket: &UdpSocket,
    captured: &Weak<Mutex<Vec<Vec<u8>>>>,
    mut take: impl FnMut(&[u8], SocketAddr, &[Vec<u8>]),
) {
    socket.set_read_timeout(Some(LOOK_EVERY)).unwrap();
    rustix::net::sockopt::set_socket_recv_buffer_size(socket, 4 << 20).unwrap();
    let mut bytes = vec![0; 1 << 16];
    while captured.strong_count() > 0 {
        if let Some(((len, from), captured)) = socket.recv_from(&mut bytes).ok().zip(captured.upgrade()) {
            let mut captured = captured.lock().unwrap();
            take(&bytes[..len], from, &captured);
            captured.push(bytes[..len].into());
        }
    }
}

//! A connection that is plain or has TLS.

use super::TEST_TIMEOUT;
use std::{
    io::{Read, Write},
    net::TcpStream,
};

pub trait Connection: Read + Write + Send {}

impl<T: Read + Write + Send> Connection for T {}

/// The handshake comes with the first read or write.
pub fn connect(server: &str, tls: Option<rustls::ClientConfig>) -> Box<dyn Connection> {
    let socket = TcpStream::connect(server).unwrap();
    socket.set_read_timeout(Some(TEST_TIMEOUT)).unwrap();
    socket.set_nodelay(true).unwrap();
    let Some(tls) = tls else { return Box::new(socket) };
    let client = rustls::ClientConnection::new(tls.into(), tailcast_trust::SERVER_NAME.try_into().unwrap());
    Box::new(rustls::StreamOwned::new(client.unwrap(), socket))
}

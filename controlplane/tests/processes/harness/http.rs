//! Plain HTTP, as a browser or Prometheus would speak it.

use super::{Lab, Node};
use std::{
    io::{Read, Write},
    net::TcpStream,
};

/// The status and the body.
pub fn http(method: &str, server: &str, path: &str) -> (u16, String) {
    http_with(method, server, path, "")
}

/// The same for a request with a JSON body.
pub fn http_with(method: &str, server: &str, path: &str, body: &str) -> (u16, String) {
    let (mut socket, mut answer) = (TcpStream::connect(server).unwrap(), String::new());
    let headers = match body.len() {
        0 => String::new(),
        len => format!("Content-Type: application/json\r\nContent-Length: {len}\r\n"),
    };
    socket.write_all(format!("{method} {path} HTTP/1.0\r\n{headers}\r\n{body}").as_bytes()).unwrap();
    socket.read_to_string(&mut answer).unwrap();
    (answer[9..12].parse().unwrap(), answer.split_once("\r\n\r\n").unwrap().1.to_owned())
}

/// The sum of the series with this name that have all of the labels, as in `stream_hops stream="s"`.
pub fn metric(server: &str, series: &str) -> f64 {
    let (mut words, text) = (series.split(' '), http("GET", server, "/metrics").1);
    let name = format!("tailcast_{}{{", words.next().unwrap());
    let lines = text
        .lines()
        .filter(|line| line.starts_with(&name) && words.clone().all(|label| line.contains(label)));
    lines.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
}

impl Node {
    pub fn metric(&self, series: &str) -> f64 {
        metric(&self.server, series)
    }
}

impl Lab {
    /// Restarts a node with a `status_listen`, and returns that.
    pub fn open_status_port(&self, name: &str) -> String {
        let address = self.node(name).server.replace(":7400", ":7380");
        self.node(name).configure(&format!("status_listen = {address:?}"));
        self.restart(name);
        address
    }
}

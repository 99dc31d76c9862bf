//! The addresses of servers, as users write them.

use std::net::{IpAddr, SocketAddr};

/// Where a node with no config listens.
pub const DEFAULT_SERVER: &str = "127.0.0.1:7400";
pub const DEFAULT_PORT: u16 = 7400;

/// `HOST:PORT` for `HOST[:PORT]`, or `None` for other text.
pub fn with_port(server: &str) -> Option<String> {
    if server.parse::<SocketAddr>().is_ok() {
        return Some(server.to_owned());
    }
    if let Ok(ip) = server.parse::<IpAddr>() {
        return Some(SocketAddr::new(ip, DEFAULT_PORT).to_string());
    }
    let (host, port) = server
        .split_once(':')
        .map_or(Some((server, DEFAULT_PORT)), |(host, port)| Some((host, port.parse().ok()?)))?;
    let is_host =
        !host.is_empty() && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte));
    is_host.then(|| format!("{host}:{port}"))
}

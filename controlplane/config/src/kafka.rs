//! The keys of the listener for Kafka clients.

use crate::values::{Size, host_and_port, parse_socket_address, socket_address};
use serde::{Deserialize, Deserializer};
use std::net::SocketAddr;

const USUAL_PORT: u16 = 9092;
const MOST_THREADS_BY_DEFAULT: usize = 8;

#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Kafka {
    #[serde(deserialize_with = "listen")]
    pub listen: Option<SocketAddr>,
    pub(crate) advertise: Option<String>,
    pub auto_create: bool,
    pub auto_create_shards: u32,
    pub threads: usize,
    pub cache_size: Size,
}

impl Default for Kafka {
    fn default() -> Self {
        Self {
            listen: None,
            advertise: None,
            auto_create: false,
            auto_create_shards: 1,
            threads: std::thread::available_parallelism().map_or(1, usize::from).min(MOST_THREADS_BY_DEFAULT),
            cache_size: Size(64 << 20),
        }
    }
}

fn listen<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<SocketAddr>, D::Error> {
    socket_address(deserializer, USUAL_PORT).map(Some)
}

pub fn parse_kafka_address(text: &str) -> Result<SocketAddr, String> {
    parse_socket_address(text.trim(), USUAL_PORT)
}

impl Kafka {
    /// The `HOST:PORT` that clients are told, for a listener that is bound to `bound`. `None` if `advertise` is neither
    /// that nor a host alone.
    pub fn advertised(&self, bound: SocketAddr) -> Option<String> {
        self.advertise.as_deref().map_or(Some(bound.to_string()), |text| host_and_port(text, bound.port()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_advertised_host_gets_the_bound_port_and_other_text_is_refused() {
        let advertised = |text: &str| {
            Kafka { advertise: Some(text.into()), ..Kafka::default() }
                .advertised("0.0.0.0:9".parse().unwrap())
        };
        for (text, address) in
            [("k.example", "k.example:9"), ("k:1", "k:1"), ("::1", "[::1]:9"), ("[::1]:2", "[::1]:2")]
        {
            assert_eq!(advertised(text).as_deref(), Some(address));
        }
        for bad in ["", "9092", "0.0.0.0", "PLAINTEXT://k:1", "k:70000", "a,b"] {
            assert_eq!(advertised(bad), None, "{bad}");
        }
    }
}

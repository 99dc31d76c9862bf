//! Values that are written as text with a unit or a notation of their own.

use crate::units;
use ipnet::IpNet;
use serde::{Deserialize, Deserializer, de::Error};
use std::{
    net::{IpAddr, Ipv4Addr, SocketAddr},
    time::Duration,
};

/// Bytes, given as a number or as text with a unit.
#[derive(Clone, Copy, Debug)]
pub struct Size(pub u64);

impl<'de> Deserialize<'de> for Size {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = match toml::Value::deserialize(deserializer)? {
            toml::Value::String(text) => text,
            other => other.to_string(),
        };
        units::parse_size(&text).map(Self).map_err(D::Error::custom)
    }
}

pub(crate) fn duration<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    let value = toml::Value::deserialize(deserializer)?;
    units::parse_duration(&value.as_str().map_or_else(|| value.to_string(), String::from))
        .map_err(D::Error::custom)
}

pub(crate) fn address<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<IpNet>, D::Error> {
    let text = String::deserialize(deserializer)?;
    let parsed = text.parse().ok().or_else(|| host(&text).map(IpNet::from));
    parsed.map(Some).ok_or_else(|| {
        D::Error::custom(format!("{text:?} is not an IP address such as 192.0.2.5 or 192.0.2.5/24"))
    })
}

/// Other names are not looked up. They go in `advertise`.
fn host(text: &str) -> Option<IpAddr> {
    if text.eq_ignore_ascii_case("localhost") { Some(Ipv4Addr::LOCALHOST.into()) } else { text.parse().ok() }
}

pub(crate) fn socket_address<'de, D: Deserializer<'de>>(
    deserializer: D,
    usual_port: u16,
) -> Result<SocketAddr, D::Error> {
    let value = toml::Value::deserialize(deserializer)?;
    let text = value.as_str().map_or_else(|| value.to_string(), |text| text.trim().into());
    parse_socket_address(&text, usual_port).map_err(D::Error::custom)
}

pub(crate) fn parse_socket_address(text: &str, usual_port: u16) -> Result<SocketAddr, String> {
    let with_port = || {
        let (name, port) = text.rsplit_once(':')?;
        Some(SocketAddr::new(host(name)?, port.parse().ok()?))
    };
    let parsed = text.parse().ok().or_else(|| Some((host(text)?, usual_port).into())).or_else(with_port);
    parsed.ok_or_else(|| {
        let port = text.rsplit(':').next().and_then(|port| port.parse().ok()).unwrap_or(usual_port);
        format!(
            "{text:?} is not an IP address and a port; write \"127.0.0.1:{port}\" for this host alone, or the same with the IP address at which others reach this host, and put a host name in `advertise`"
        )
    })
}

/// `HOST:PORT` for an address that others are told, which is written as that or as a host alone.
pub(crate) fn host_and_port(text: &str, usual_port: u16) -> Option<String> {
    let text = text.trim();
    let numeric = text.parse().ok().or_else(|| Some(SocketAddr::new(text.parse().ok()?, usual_port)));
    if let Some(address) = numeric {
        return (!address.ip().is_unspecified()).then(|| address.to_string());
    }
    let (host, port) =
        text.split_once(':').map_or((text, Ok(usual_port)), |(host, port)| (host, port.parse()));
    let is_name = (1..=253).contains(&host.len())
        && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
        && !host.bytes().all(|byte| byte.is_ascii_digit());
    Some(format!("{host}:{}", port.ok().filter(|_| is_name)?))
}

pub(crate) fn listen<'de, D: Deserializer<'de>>(deserializer: D) -> Result<SocketAddr, D::Error> {
    socket_address(deserializer, tailcast_api::DEFAULT_PORT)
}

pub(crate) fn status_listen<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<SocketAddr>, D::Error> {
    const PACKAGED_PORT: u16 = 7380;
    socket_address(deserializer, PACKAGED_PORT).map(Some)
}

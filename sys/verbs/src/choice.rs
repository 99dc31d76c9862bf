//! Which device, port and address to use.

use serde::Deserialize;
use std::{fmt, net::Ipv6Addr, str::FromStr};

/// What a lossless fabric chooses a packet's queue by.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Class {
    /// On RoCE v2, the byte of the IP header that holds the DSCP.
    pub(crate) traffic_class: u8,
    /// On InfiniBand, it chooses the virtual lane.
    pub(crate) service_level: u8,
}

impl Class {
    fn with(self, setting: &str) -> Option<Self> {
        match setting.split_once('=')? {
            ("tc", number) => Some(Self { traffic_class: number.parse().ok()?, ..self }),
            ("sl", number) => {
                Some(Self { service_level: number.parse().ok().filter(|level| *level < 16)?, ..self })
            }
            _ => None,
        }
    }
}

/// As it follows a port in a [`Choice`].
impl fmt::Display for Class {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let settings = [("tc", self.traffic_class), ("sl", self.service_level)];
        settings
            .iter()
            .filter(|(_, number)| *number != 0)
            .try_for_each(|(name, number)| write!(f, ",{name}={number}"))
    }
}

/// `auto`, `off`, or `DEVICE[:PORT[:GID_INDEX]][,tc=TRAFFIC_CLASS][,sl=SERVICE_LEVEL]`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub enum Choice {
    /// The first active port.
    #[default]
    Auto,
    Off,
    Named {
        device: String,
        port: Option<u8>,
        gid_index: Option<u8>,
        class: Class,
    },
}

impl FromStr for Choice {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let wrong = || {
            format!(
                "{text:?} names no RDMA port; use auto, off or DEVICE[:PORT[:GID_INDEX]], such as mlx5_0:1, and after a device perhaps ,tc=0..255 and ,sl=0..15"
            )
        };
        let mut settings = text.split(',');
        let mut parts = settings.next().unwrap_or_default().splitn(3, ':');
        let class = settings.try_fold(Class::default(), Class::with).ok_or_else(wrong)?;
        let device = parts.next().filter(|device| !device.is_empty()).ok_or_else(wrong)?.to_owned();
        let mut number = || parts.next().map(str::parse).transpose().map_err(|_| wrong());
        Ok(match text {
            "auto" => Self::Auto,
            "off" => Self::Off,
            _ if ["auto", "off"].contains(&device.as_str()) => return Err(wrong()),
            _ => Self::Named { device, port: number()?, gid_index: number()?, class },
        })
    }
}

impl TryFrom<String> for Choice {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

/// The lowest is best: RoCE v2 can be routed, and so can any address but a link-local one.
pub(crate) fn rank(device: &str, port: u8, index: u8, gid: Ipv6Addr) -> impl Ord + use<> {
    let kind = std::fs::read_to_string(format!(
        "/sys/class/infiniband/{device}/ports/{port}/gid_attrs/types/{index}"
    ));
    (
        !kind.is_ok_and(|kind| kind.trim() == "RoCE v2"),
        gid.is_unicast_link_local(),
        gid.to_ipv4_mapped().is_none(),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_choice_is_a_word_or_a_device_with_up_to_two_numbers() {
        let named = |port, gid_index| {
            Ok(Choice::Named { device: "mlx5_0".into(), port, gid_index, class: Class::default() })
        };
        assert_eq!(
            ["off", "mlx5_0", "mlx5_0:1:3"].map(str::parse),
            [Ok(Choice::Off), named(None, None), named(Some(1), Some(3))]
        );
        for bad in
            ["", ":1", "a:", "a:x", "a:1:256", "a:1:2:3", "a,", "a,tc=256", "a,sl=16", "a,x=1", "auto,tc=4"]
        {
            assert!(bad.parse::<Choice>().is_err(), "{bad:?}");
        }
    }

    #[test]
    fn a_class_follows_the_port() {
        let Ok(Choice::Named { port, class, .. }) = "mlx5_0:1,sl=3,tc=106".parse() else {
            panic!("it is refused")
        };
        assert_eq!((port, class.to_string().as_str()), (Some(1), ",tc=106,sl=3"));
    }
}

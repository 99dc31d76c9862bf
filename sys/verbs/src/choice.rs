//! Which device, port and address to use.

use serde::Deserialize;
use std::{net::Ipv6Addr, str::FromStr};

/// `auto`, `off`, or `DEVICE[:PORT[:GID_INDEX]]`.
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
    },
}

impl FromStr for Choice {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let wrong = || {
            format!(
                "{text:?} names no RDMA port; use auto, off or DEVICE[:PORT[:GID_INDEX]], such as mlx5_0:1"
            )
        };
        let mut parts = text.splitn(3, ':');
        let device = parts.next().filter(|device| !device.is_empty()).ok_or_else(wrong)?.to_owned();
        let mut number = || parts.next().map(str::parse).transpose().map_err(|_| wrong());
        Ok(match text {
            "auto" => Self::Auto,
            "off" => Self::Off,
            _ => Self::Named { device, port: number()?, gid_index: number()? },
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
        let named = |port, gid_index| Ok(Choice::Named { device: "mlx5_0".into(), port, gid_index });
        assert_eq!(
            ["off", "mlx5_0", "mlx5_0:1:3"].map(str::parse),
            [Ok(Choice::Off), named(None, None), named(Some(1), Some(3))]
        );
        for bad in ["", ":1", "a:", "a:x", "a:1:256", "a:1:2:3"] {
            assert!(bad.parse::<Choice>().is_err(), "{bad:?}");
        }
    }
}

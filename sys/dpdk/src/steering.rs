//! Brings the datagrams for each loop's UDP port to that loop's queue.

use crate::error::{Error, describe};
use dpdk_sys as sys;
use std::{net::IpAddr, ptr};

/// Entries of the redirection table in one `rte_eth_rss_reta_entry64`.
const GROUP: usize = 64;
const USUAL_KEY_BYTES: usize = 40;

/// The datagrams that are ours. The first queue's go to `first_port`, and each further queue's to the next.
#[derive(Clone, Copy, Debug)]
pub struct Destination {
    pub address: IpAddr,
    pub first_port: u16,
    pub vlan: Option<u16>,
}

/// How the device chooses a datagram's queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Steering {
    /// By a flow rule for each port.
    Rules,
    /// By RSS, with a hash of nothing but the port.
    Hash,
    /// In a way that we do not control.
    None,
}

impl Destination {
    /// Tries each way in turn. An isolated device gets nothing without rules, which must name its MAC address.
    ///
    /// # Safety
    /// `port` is started, with this many `queues`.
    pub(crate) unsafe fn steer(
        &self,
        port: u16,
        queues: u16,
        isolated: Option<&[u8; 6]>,
    ) -> Result<Steering, Error> {
        if queues == 1 && isolated.is_none() {
            return Ok(Steering::None);
        }
        let ip = match self.address {
            IpAddr::V4(address) => address.octets().to_vec(),
            IpAddr::V6(address) => address.octets().to_vec(),
        };
        let (mac, vlan) = (isolated.map_or(ptr::null(), |mac| mac.as_ptr()), self.vlan.unwrap_or(0));
        // SAFETY: the queue exists, `mac` is null or has six bytes, and `ip` has the length of its family.
        let add_rule = |queue| unsafe {
            sys::tailcast_steer(
                port,
                mac,
                vlan,
                ip.as_ptr(),
                self.address.is_ipv6(),
                self.first_port + queue,
                queue,
            )
        };
        let Some(refusal) = (0..queues).map(add_rule).find(|result| *result < 0) else {
            return Ok(Steering::Rules);
        };
        if isolated.is_some() {
            return Err(Error(format!(
                "the DPDK device refuses the flow rules by which it would share the NIC with the host ({}); give \
                 the process CAP_NET_RAW and CAP_NET_ADMIN, or use `port.kind = \"xdp\"`",
                describe(refusal)
            )));
        }
        // SAFETY: by this function's contract.
        let is_hashed = unsafe {
            sys::tailcast_forget_rules(port);
            self.hash_by_port(port, queues)
        };
        Ok(if is_hashed { Steering::Hash } else { Steering::None })
    }

    /// The table goes first, since it spreads frames evenly under any key.
    ///
    /// # Safety
    /// As for `steer`.
    unsafe fn hash_by_port(&self, port: u16, queues: u16) -> bool {
        let mut info = sys::rte_eth_dev_info::default();
        // SAFETY: `port` is valid, and `info` is writable.
        unsafe { sys::rte_eth_dev_info_get(port, &mut info) };
        let udp = if self.address.is_ipv4() { sys::TAILCAST_RSS_UDP_4 } else { sys::TAILCAST_RSS_UDP_6 };
        let entries = usize::from(info.reta_size);
        if info.flow_type_rss_offloads & udp == 0 || !entries.is_power_of_two() || entries < GROUP {
            return false;
        }
        let group = |entries: &[u16]| sys::rte_eth_rss_reta_entry64 {
            mask: u64::MAX,
            reta: std::array::from_fn(|at| entries[at]),
        };
        let mut table: Vec<_> = self.table(entries, queues).chunks(GROUP).map(group).collect();
        let mut key = self.key(entries, usize::from(info.hash_key_size).max(USUAL_KEY_BYTES));
        #[allow(clippy::needless_update, reason = "later releases of DPDK have more fields")]
        let mut hash = sys::rte_eth_rss_conf {
            rss_key_len: key.len() as u8,
            rss_key: key.as_mut_ptr(),
            rss_hf: sys::TAILCAST_RSS_ALL & info.flow_type_rss_offloads,
            ..Default::default()
        };
        // SAFETY: the table has `reta_size` entries and the key its stated length, and the driver copies both.
        unsafe {
            sys::rte_eth_dev_rss_reta_update(port, table.as_mut_ptr(), info.reta_size) == 0
                && sys::rte_eth_dev_rss_hash_update(port, &mut hash) == 0
        }
    }

    /// A Toeplitz key with a single bit set, so that each bit of the hash is one bit of the input. The input ends with
    /// the destination port, and the bit is placed so that the table's index is that port's lowest bits, reversed.
    fn key(&self, entries: usize, bytes: usize) -> Vec<u8> {
        let input_bits = if self.address.is_ipv4() { 2 * 32 + 32 } else { 2 * 128 + 32 };
        let bit = input_bits - 1 + 32 - entries.ilog2() as usize;
        let mut key = vec![0; bytes];
        key[bit / 8] = 0x80 >> (bit % 8);
        key
    }

    fn table(&self, entries: usize, queues: u16) -> Vec<u16> {
        let mut table: Vec<u16> = (0..queues).cycle().take(entries).collect();
        for queue in 0..queues {
            table[usize::from((self.first_port + queue).reverse_bits() >> (16 - entries.ilog2()))] = queue;
        }
        table
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn toeplitz(key: &[u8], input: &[u8]) -> u32 {
        let bit = |bytes: &[u8], at: usize| u32::from(bytes[at / 8] >> (7 - at % 8) & 1);
        let window = |at: usize| (at..at + 32).fold(0, |word, at| word << 1 | bit(key, at));
        (0..input.len() * 8).filter(|at| bit(input, *at) == 1).fold(0, |hash, at| hash ^ window(at))
    }

    #[test]
    fn the_hash_of_these_tests_is_that_of_the_rss_specification() {
        let key = 0x6d5a56da_255b0ec2_4167253d_43a38fb0_u128.to_be_bytes();
        assert_eq!(
            toeplitz(&key, &[66, 9, 149, 187, 161, 142, 100, 80, 0x0a, 0xea, 0x06, 0xe6]),
            0x51cc_c178
        );
    }

    #[test]
    fn each_port_is_hashed_to_its_queue_whoever_sends() {
        for (address, address_bytes) in [("192.0.2.1", 4), ("2001:db8::1", 16)] {
            let destination = Destination { address: address.parse().unwrap(), first_port: 7400, vlan: None };
            for (entries, queues) in [(64, 64), (128, 3), (512, 2), (2048, 30)] {
                let (key, table) = (destination.key(entries, 40), destination.table(entries, queues));
                for (queue, sender) in
                    (0..queues).flat_map(|queue| [0, 0x5a, 0xff].map(|sender| (queue, sender)))
                {
                    let input =
                        [vec![sender; 2 * address_bytes + 2], (7400 + queue).to_be_bytes().into()].concat();
                    assert_eq!(table[toeplitz(&key, &input) as usize % entries], queue);
                }
            }
        }
    }
}

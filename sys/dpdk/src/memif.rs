//! What the `net_memif` driver needs beyond the Ethernet device API.

use crate::{arguments::given, error::Error};

pub(crate) fn names(device: &str) -> bool {
    device.starts_with("net_memif")
}

/// Makes sure that a ring's buffer holds a frame. The driver would chain two, and never clears the flag that says so:
/// from then on the receiver joins frames, and reads past the end of the ring.
pub(crate) fn complete(device: &str, frame: usize) -> Result<String, Error> {
    let needed = frame.next_multiple_of(64);
    match given(device, "bsize").map(str::parse::<usize>) {
        None => Ok(format!("{device},bsize={needed}")),
        Some(Ok(size)) if size < frame => Err(Error(format!(
            "memif buffers of {size} bytes do not hold a frame; set `bsize={needed}` at both ends, or lower `port.mtu`"
        ))),
        Some(_) => Ok(device.into()),
    }
}

/// How large DPDK's buffers must be for the driver to take a frame of several segments, if it can. With buffers no
/// larger than the ring's it would chain a ring buffer for each segment, and in zero-copy mode it sends only DPDK's.
pub(crate) fn room_for_loans(device: &str) -> Option<usize> {
    let ring_buffer: usize = given(device, "bsize")?.parse().ok()?;
    (given(device, "zero-copy") != Some("yes") && ring_buffer <= 32 << 10).then_some(ring_buffer + 64)
}

#[cfg(test)]
mod tests {
    use super::complete;

    #[test]
    fn a_buffer_holds_a_frame_or_is_refused() {
        assert_eq!(complete("net_memif0", 9026).unwrap(), "net_memif0,bsize=9088");
        assert_eq!(complete("net_memif0,bsize=8192", 8026).unwrap(), "net_memif0,bsize=8192");
        assert!(complete("net_memif0,bsize=8192", 9026).unwrap_err().0.contains("bsize=9088"));
    }
}

//! What differs between drivers, and is not in what they report of themselves.

/// A driver, by the name that DPDK gives it.
#[derive(Clone, Debug)]
pub(crate) struct Driver(String);

impl Driver {
    pub fn new(name: &str) -> Self {
        Self(name.into())
    }

    pub fn name(&self) -> &str {
        &self.0
    }

    /// It copies each frame with the processor, and reports a 1,518-byte limit while carrying any that fits its buffers.
    pub fn copies_frames(&self) -> bool {
        ["net_af_packet", "net_memif"].contains(&self.name())
    }

    /// The kernel keeps its interface on the device, and gets the frames that DPDK does not ask for.
    pub fn is_bifurcated(&self, device: &str) -> bool {
        self.0.contains("mlx4") || self.0.contains("mlx5") || (self.is_tap() && device.contains(",remote="))
    }

    /// It can be isolated only once it has queues. The others must be isolated before they are configured.
    pub fn is_tap(&self) -> bool {
        self.0 == "net_tap"
    }

    /// The size of a buffer into which it receives a frame of this size whole.
    pub fn room_for(&self, frame: usize) -> usize {
        const XDP_HEADROOM: usize = 256;
        let room = match self.name() {
            // It rounds a buffer's size down to a power of two.
            "net_e1000_em" => frame.next_power_of_two(),
            // A buffer and its headers must fit a page.
            "net_af_xdp" => (frame + XDP_HEADROOM).next_multiple_of(64),
            _ if self.copies_frames() => frame.next_power_of_two(),
            // Others round down by less than this. vmxnet3 keeps the size in 14 bits, so it would take 16,384 for 0.
            _ => frame.next_multiple_of(1024),
        };
        room.max(2048)
    }

    /// The buffers that each queue holds beyond its two rings.
    pub fn extra_buffers(&self, rx_ring: u16) -> u32 {
        match self.name() {
            // Its fill ring and its completion ring have 2,048 each, whatever is asked for.
            "net_af_xdp" => 2 * 2048,
            // It has two receive rings for each queue.
            "net_vmxnet3" => rx_ring.into(),
            _ => 0,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Driver;

    #[test]
    fn a_jumbo_frame_fits_each_drivers_buffer() {
        let room = |name| Driver::new(name).room_for(9026);
        assert_eq!(["net_vmxnet3", "net_ixgbe", "net_e1000_em"].map(room), [9216, 9216, 16_384]);
    }
}

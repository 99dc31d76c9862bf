//! The byte of an IP header that routers read and change: DSCP, and explicit congestion notification.

/// The two ECN bits of a datagram. The default says that its sender does not heed them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Ecn(u8);

impl Ecn {
    /// Takes the lowest two.
    pub fn from_bits(bits: u8) -> Self {
        Self(bits & 0b11)
    }

    pub fn bits(self) -> u8 {
        self.0
    }
}

/// How a port marks what it sends.
#[derive(Clone, Copy, Debug)]
pub struct Marks {
    /// From 0 to 63.
    pub dscp: u8,
    /// Whether the ECN bits that a sender asks for are set.
    pub uses_ecn: bool,
}

impl Default for Marks {
    fn default() -> Self {
        Self { dscp: 0, uses_ecn: true }
    }
}

impl Marks {
    pub(crate) fn traffic_class(self, ecn: Ecn) -> u8 {
        self.dscp << 2 | if self.uses_ecn { ecn.bits() } else { 0 }
    }
}

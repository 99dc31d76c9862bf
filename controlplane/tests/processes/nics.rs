//! The port on the networks and devices of real hosts.

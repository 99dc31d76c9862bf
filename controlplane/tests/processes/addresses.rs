//! Nodes behind NAT, on wildcard addresses and with host names.

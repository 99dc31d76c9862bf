//! Tests that drive real `tailcast` processes, all through one harness.

mod bad_input;
mod commands;
mod crashes;
mod dpdk;
mod failover;
mod faults;
mod harness;
mod hops;
mod library;
mod owners;
mod reads;
mod replicas;
mod resizing;
mod routing;
mod scheduling;
mod trees;

//! Tests that drive real `tailcast` processes, all through one harness.

mod bad_input;
mod commands;
mod crashes;
mod dpdk;
mod harness;
mod hops;
mod library;
mod owners;
mod reads;
mod replicas;
mod resizing;

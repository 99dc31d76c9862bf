//! Tests that drive real `tailcast` processes, all through one harness.

mod agent;
mod bad_input;
mod commands;
mod crashes;
mod crowds;
mod dpdk;
mod failover;
mod faults;
mod harness;
mod hops;
mod library;
mod owners;
mod rdma;
mod reads;
mod replicas;
mod resizing;
mod routing;
mod scheduling;
mod streams;
mod trees;

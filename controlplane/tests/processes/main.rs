//! Tests that drive real `tailcast` processes, all through one harness.

mod agent;
mod bad_input;
mod commands;
mod crashes;
mod crowds;
mod dpdk;
mod failover;
mod faults;
mod files;
mod formats;
mod harness;
mod hops;
mod library;
mod owners;
mod positions;
mod rdma;
mod reads;
mod replicas;
mod resizing;
mod retention;
mod routing;
mod scheduling;
mod streams;
mod tables;
mod tools;
mod trees;

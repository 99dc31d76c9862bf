//! Raw bindings to the system's DPDK, generated at build time. `tailcast-dpdk` is their only user.

#![allow(non_camel_case_types, non_snake_case, non_upper_case_globals, unnecessary_transmutes, clippy::all)]

include!(concat!(env!("OUT_DIR"), "/bindings.rs"));

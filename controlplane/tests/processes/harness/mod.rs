//! Labs, commands and test data.

mod backup;
mod data;
mod environment;
mod http;
pub mod kafka;
mod lab;
pub mod machine;
pub mod nat;
pub mod nfs;
mod process;
mod site;
mod tls;
mod traffic;
mod waiting;
mod wire;

pub use data::{assert_same, count, lines, numbered};
pub use environment::{faketime, has_dpdk, has_local_disk, in_tree, is_installed, is_privileged, program};
pub use http::{http, http_with, metric};
pub use lab::{Lab, Node};
pub use process::{BINARY, Process, example, pause, tailcast, tailcast_at};
pub use site::{Site, advised};
pub use tls::{Connection, connect};
pub use traffic::{Traffic, client, read_all, replay};
pub use waiting::{TEST_TIMEOUT, wait_for};
pub use wire::Wire;

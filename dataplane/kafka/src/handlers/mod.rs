//! What each request does.

mod appends;
mod caller;
mod cluster;
mod configs;
mod fetch;
mod group_admin;
mod group_members;
mod group_offsets;
mod login;
mod offsets;
mod produce;
mod sasl;
mod session;
mod topic_admin;
mod topic_configs;

pub use login::Login;
pub use session::{Pending, Session};

//! The two ways in which the same binary is run.

use serde::{Deserialize, Serialize};
use std::time::Duration;
use tailcast_api::Settings;
use tailcast_client::{Client, ConsumerOptions};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Tuning {
    /// The defaults.
    Tailcast,
    /// 100 ms of producer buffering, 50 ms reader polls and 100 ms consumer polls.
    Paper,
}

impl Tuning {
    pub fn name(self) -> &'static str {
        if self == Self::Paper { "Paper settings" } else { "Tailcast" }
    }

    pub fn settings(self) -> Settings {
        Settings { copy_every_ms: (self == Self::Paper).then_some(50), ..Settings::default() }
    }

    pub fn client(self, client: Client) -> Client {
        if self == Self::Paper { client.linger(Duration::from_millis(100)) } else { client }
    }

    pub fn options(self) -> ConsumerOptions {
        let options = ConsumerOptions::new().failover_after(None);
        if self == Self::Paper { options.poll_every(Duration::from_millis(100)) } else { options }
    }
}

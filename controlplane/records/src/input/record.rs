//! A record as it was read.

use anyhow::{Result, bail};
use tailcast_client::{MAX_KEY_BYTES, MAX_RECORD_BYTES};

pub(super) const TOO_LARGE: &str = "is over the record limit of 32 MiB; split it";

/// Without a value it deletes its key.
#[derive(Default)]
pub struct Incoming {
    pub shard: Option<u32>,
    pub key: Option<Vec<u8>>,
    pub value: Option<Vec<u8>>,
}

impl Incoming {
    pub(super) fn checked(self) -> Result<Self> {
        match [&self.key, &self.value].map(|bytes| bytes.as_ref().map(Vec::len)) {
            [None, None] => bail!("has neither a key nor a value; give it a value, or the key to delete"),
            [Some(key), _] if key > MAX_KEY_BYTES => {
                bail!("has a key of over {MAX_KEY_BYTES} bytes; shorten it")
            }
            [key, value] if key.unwrap_or(0) + value.unwrap_or(0) > MAX_RECORD_BYTES => bail!(TOO_LARGE),
            _ => Ok(self),
        }
    }
}

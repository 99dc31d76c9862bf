//! What a table shares with the task that keeps it current.

use super::content::{Content, Progress};
use crate::{Error, ErrorKind};

pub(super) struct State {
    pub content: Content,
    /// Why it no longer follows the stream.
    pub failure: Option<Error>,
}

impl State {
    /// Fails for a shard that was not chosen.
    pub fn progress(&self, shard: u32) -> Result<Progress, Error> {
        self.content.progress(shard).ok_or_else(|| {
            Error::new(ErrorKind::InvalidInput, format!("the table has no shard {shard}; see its positions"))
        })
    }
}

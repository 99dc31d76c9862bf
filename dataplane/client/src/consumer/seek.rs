//! Moving a consumer to other places in its shards. Its streams are opened anew, so a seek that fails changes nothing.

use super::{Checkpoint, ConsumerOptions, Start, merge::ReaderState, reader::Reader};
use crate::{Error, ErrorKind};
use futures_util::future::try_join_all;
use std::sync::Arc;

/// Where a consumer is to go.
#[derive(Clone, Debug)]
#[allow(missing_docs, reason = "each is one of the methods that seek")]
pub enum Seek {
    All(Start),
    Shard { stream: String, shard: u32, start: Start },
    Checkpoint(Checkpoint),
}

impl Seek {
    /// The start of the shards that the checkpoint does not cover. `here` is where the consumer stands.
    fn plan(
        self,
        states: &[ReaderState],
        mut here: Checkpoint,
    ) -> Result<(Start, Option<Checkpoint>), Error> {
        let names = Vec::from_iter(states.iter().map(|state| state.fetcher.access().stream.name.as_str()));
        match self {
            Self::All(start) => Ok((start, None)),
            Self::Shard { stream, shard, start } => {
                let is_read = |(state, name): (&ReaderState, &&str)| {
                    *name == stream && state.positions.iter().any(|position| position.shard == shard)
                };
                if !states.iter().zip(&names).any(is_read) {
                    let text = format!(
                        "the consumer does not read shard {shard} of stream {stream:?}; name one that it reads"
                    );
                    return Err(Error::new(ErrorKind::InvalidInput, text));
                }
                here.forget(&stream, shard);
                Ok((start, Some(here)))
            }
            Self::Checkpoint(checkpoint) => {
                checkpoint.check_names(&names)?;
                here.overlay(checkpoint);
                Ok((Start::Oldest, Some(here)))
            }
        }
    }

    pub(super) async fn open(self, states: Vec<ReaderState>, here: Checkpoint) -> Result<Vec<Reader>, Error> {
        let (start, checkpoint) = self.plan(&states, here)?;
        let resume = checkpoint.map(Arc::new);
        let opening = states.iter().map(|state| async {
            let ReaderState { context, fetcher, .. } = state;
            let options = ConsumerOptions { start, resume: resume.clone(), ..state.options.clone() };
            let access = context.cluster.look_up_again(&fetcher.access().stream).await?;
            let mut reader =
                Reader::open(context, access, options, state.may_block, fetcher.fallbacks.as_ref()).await?;
            reader.stats = reader.stats.plus(state.stats);
            Ok(reader)
        });
        try_join_all(opening).await
    }
}

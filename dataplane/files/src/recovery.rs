//! What a stream says has been shipped.

use crate::PRIVATE;
use anyhow::Result;
use tailcast_client::{ConsumerOptions, Start, blocking::Client, internal};
use tailcast_proto::files::{Event, Generation};

/// Reads back from the end, twice as far each time, until it has found the last listing.
pub fn recover(client: &Client, stream: &str) -> Result<Vec<Generation>> {
    let options = ConsumerOptions::new().shards([0]).follow(false).failover_after(None);
    let extent = internal::extent(&client.consumer(stream, options.clone().start(Start::End))?, 0)?;
    let mut back = 16;
    loop {
        let from = extent.end.saturating_sub(back);
        let start = if from > extent.start { Start::Sequence(from) } else { Start::Oldest };
        let mut consumer = client.consumer(stream, options.clone().start(start).skip_gaps(true))?;
        let mut generations = Vec::new();
        let mut is_listed = false;
        while let Some(record) = consumer.next()? {
            let event = internal::event(&record)?;
            is_listed |= matches!(event, Event::Listing(_));
            apply(&mut generations, event);
        }
        if is_listed || start == Start::Oldest {
            return Ok(generations);
        }
        back *= 2;
    }
}

pub(crate) fn apply(generations: &mut Vec<Generation>, event: Event<'_>) {
    match event {
        Event::Listing(listed) => *generations = listed,
        Event::Data { origin: PRIVATE, .. } | Event::Loss { .. } => {}
        Event::Data { generation: id, offset, fingerprint, log, origin, bytes } => {
            let len = offset + bytes.len() as u64;
            let is_logged = !log.is_empty();
            match generations.iter_mut().rfind(|generation| generation.id == id) {
                Some(generation) if generation.len < len => {
                    generation.len = len;
                    generation.fingerprint = fingerprint;
                    generation.is_logged = is_logged;
                }
                Some(_) => {}
                None => generations.push(Generation {
                    id,
                    origin: origin.into(),
                    path: Some(origin.into()),
                    is_logged,
                    len,
                    fingerprint,
                    ..Generation::default()
                }),
            }
        }
    }
}

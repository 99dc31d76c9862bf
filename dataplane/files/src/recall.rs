//! What a stream says has been shipped.

use anyhow::Result;
use tailcast_client::{ConsumerOptions, Start, blocking::Client, internal};
use tailcast_proto::files::{Event, Life};

/// Reads back from the end, twice as far each time, until it has found the last listing.
pub fn recall(client: &Client, stream: &str) -> Result<Vec<Life>> {
    let options = ConsumerOptions::new().shards([0]).follow(false).failover_after(None);
    let extent = internal::extent(&client.consumer(stream, options.clone().start(Start::End))?, 0)?;
    let mut back = 16;
    loop {
        let from = extent.end.saturating_sub(back);
        let start = if from > extent.start { Start::Sequence(from) } else { Start::Oldest };
        let mut consumer = client.consumer(stream, options.clone().start(start).skip_gaps(true))?;
        let (mut lives, mut is_listed) = (Vec::<Life>::new(), false);
        while let Some(record) = consumer.next()? {
            match internal::event(&record)? {
                Event::Listing(listed) => (lives, is_listed) = (listed, true),
                Event::Data { life: id, offset, print, log, origin, bytes } => {
                    let (len, path) = (offset + bytes.len() as u64, Some(origin.to_owned()));
                    match lives.iter_mut().rfind(|life| life.id == id) {
                        Some(life) if life.len < len => (life.len, life.print) = (len, print),
                        Some(_) => {}
                        None => lives.push(Life {
                            id,
                            origin: origin.into(),
                            path,
                            is_logged: !log.is_empty(),
                            inode: 0,
                            len,
                            print,
                        }),
                    }
                }
                Event::Loss { .. } => {}
            }
        }
        if is_listed || start == Start::Oldest {
            return Ok(lives);
        }
        back *= 2;
    }
}

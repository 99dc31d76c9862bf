//! Opens many consumers at once over the network. Each reads the first records of a stream in batches, and then all
//! wait for one more. They share one socket and one watch.
//!
//!     cargo run -p tailcast-client --example crowd -- 127.0.0.1:7400 greetings 20000 3

use std::{collections::BTreeMap, error::Error, time::Duration};
use tailcast_client::{Client, Consumer, ConsumerOptions, Via};
use tokio::task::JoinSet;

/// Returns the consumer, and a checksum of what it has read.
async fn read(
    client: Client,
    stream: String,
    mut records: usize,
) -> Result<(Consumer, u32), tailcast_client::Error> {
    let mut consumer = client.consumer(&stream, ConsumerOptions::new().via(Via::Network)).await?;
    let mut checksum = 0;
    while records > 0
        && let Some(batch) = consumer.next_batch(records).await?
    {
        records -= batch.len();
        checksum = batch.fold(checksum, |checksum, record| crc32c::crc32c_append(checksum, record.value));
    }
    Ok((consumer, checksum))
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let args: Vec<String> = std::env::args().collect();
    let [_, server, stream, consumers, records] = &args[..] else {
        return Err("usage: crowd SERVER STREAM CONSUMERS RECORDS".into());
    };
    let client = Client::new(server)?.retry_for(Duration::from_secs(120));
    let records = records.parse()?;
    let mut readers: JoinSet<_> =
        (0..consumers.parse::<usize>()?).map(|_| read(client.clone(), stream.clone(), records)).collect();

    let mut checksums = BTreeMap::<u32, usize>::new();
    let mut followers = JoinSet::new();
    while let Some(done) = readers.join_next().await {
        let (mut consumer, checksum) = done??;
        *checksums.entry(checksum).or_default() += 1;
        followers.spawn(async move { consumer.next().await.map(drop) });
    }
    checksums.iter().for_each(|(checksum, consumers)| println!("{consumers} consumers read {checksum:08x}"));
    followers.join_all().await.into_iter().collect::<Result<(), _>>()?;
    println!("each has had one more record");
    Ok(())
}

//! Produces a few records and follows them, on tokio.
//!
//!     tailcast stream create greetings
//!     cargo run -p tailcast-client --example tasks -- 127.0.0.1:7400 greetings

use std::error::Error;
use tailcast_client::{Client, ConsumerOptions, Start};

const RECORDS: usize = 3;

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let args: Vec<String> = std::env::args().collect();
    let [_, server, stream] = &args[..] else { return Err("usage: tasks SERVER STREAM".into()) };
    let client = Client::new(server)?;
    let mut consumer = client.consumer(stream, ConsumerOptions::new().start(Start::End)).await?;

    let producer = client.producer(stream).await?;
    let producing = tokio::spawn(async move {
        for number in 0..RECORDS {
            producer.send(format!("hello {number}").as_bytes()).await?;
        }
        producer.close().await
    });

    for _ in 0..RECORDS {
        let record = consumer.next().await?.ok_or("a consumer that follows does not end")?;
        println!(
            "shard {} record {}: {}",
            record.shard,
            record.sequence,
            String::from_utf8_lossy(record.value)
        );
    }
    Ok(producing.await??)
}

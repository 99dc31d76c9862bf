//! Produces one record and reads the whole stream back, without a runtime.
//!
//!     tailcast stream create greetings
//!     cargo run -p tailcast-client --example blocking -- 127.0.0.1:7400 greetings

use std::error::Error;
use tailcast_client::{ConsumerOptions, blocking::Client};

fn main() -> Result<(), Box<dyn Error>> {
    let args: Vec<String> = std::env::args().collect();
    let [_, server, stream] = &args[..] else { return Err("usage: blocking SERVER STREAM".into()) };
    let client = Client::new(server)?;

    let producer = client.producer(stream)?;
    let ack = producer.send(b"hello")?.durable()?;
    println!("stored as record {} of shard {}", ack.sequence, ack.shard);
    producer.close()?;

    let mut consumer = client.consumer(stream, ConsumerOptions::new().follow(false))?;
    while let Some(record) = consumer.next()? {
        println!(
            "shard {} record {}: {}",
            record.shard,
            record.sequence,
            String::from_utf8_lossy(record.value)
        );
    }
    Ok(())
}

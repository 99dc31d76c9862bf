//! Adds up the numbers in a stream, and counts each exactly once however often it is run or killed. The total and the
//! checkpoint are stored in one step, which a database would do in a transaction.
//!
//!     tailcast stream create amounts
//!     seq 100 | tailcast produce amounts
//!     cargo run -p tailcast-client --example ledger -- 127.0.0.1:7400 amounts ledger.json

use serde::{Deserialize, Serialize};
use std::{error::Error, fs, io};
use tailcast_client::{Checkpoint, ConsumerOptions, blocking::Client};

#[derive(Serialize, Deserialize)]
struct Ledger {
    total: i64,
    checkpoint: Checkpoint,
}

fn main() -> Result<(), Box<dyn Error>> {
    let args: Vec<String> = std::env::args().collect();
    let [_, server, stream, path] = &args[..] else { return Err("usage: ledger SERVER STREAM FILE".into()) };

    let mut total = 0;
    let mut options = ConsumerOptions::new().follow(false);
    match fs::read(path) {
        Ok(json) => {
            let ledger: Ledger = serde_json::from_slice(&json)?;
            total = ledger.total;
            options = options.resume(ledger.checkpoint);
        }
        Err(error) if error.kind() == io::ErrorKind::NotFound => {}
        Err(error) => return Err(error.into()),
    }

    let mut consumer = Client::new(server)?.consumer(stream, options)?;
    while let Some(batch) = consumer.next_batch(1000)? {
        for record in batch {
            total += str::from_utf8(record.value)?.parse::<i64>()?;
        }
        let next = format!("{path}.new");
        fs::write(&next, serde_json::to_vec(&Ledger { total, checkpoint: consumer.checkpoint() })?)?;
        fs::rename(next, path)?;
    }
    println!("{total}");
    Ok(())
}

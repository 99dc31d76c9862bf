//! The time and memory of 1,000 shards against 100. Each size has a node of its own.

use crate::{
    lab::Lab,
    load,
    report::{Aim, Figure, Rounds},
    run::Run,
    turns::new_name,
    usage::memory,
};
use anyhow::{Context, Result};
use std::{path::Path, time::Instant};
use tailcast_api::{AdminClient, NewStream};
use tailcast_client::{Client, ConsumerOptions};

const SIZES: [u32; 2] = [1000, 100];
const RECORDS: u64 = 100;

/// Makes a stream, fills every shard, and reads it all back.
async fn pass(server: &str, name: &str, shards: u32) -> Result<()> {
    let cache_bytes = Some(u64::from(shards) << 18);
    AdminClient::new(server)?
        .create(&NewStream { name: name.parse()?, shards, cache_bytes, settings: Default::default() })
        .await?;
    let (client, mut record) = (Client::new(server)?, Vec::new());
    let (producer, mut consumer) =
        (client.producer(name).await?, client.consumer(name, ConsumerOptions::new()).await?);
    for (shard, sequence) in (0..shards).flat_map(|shard| (0..RECORDS).map(move |sequence| (shard, sequence)))
    {
        record.clear();
        load::put(&mut record, shard, sequence, 0);
        producer.send_to(shard, &record).await?;
    }
    producer.close().await?;
    for _ in 0..u64::from(shards) * RECORDS {
        let record = consumer.next().await?.context("the stream has ended")?;
        load::check(record.value, record.shard, record.sequence)?;
    }
    Ok(())
}

pub async fn run(run: &Run, lab: &Path) -> Result<()> {
    let (lab, method) =
        (Lab::open(lab)?, format!("A stream is made, and {RECORDS} records a shard are produced and read"));
    let figure = |what, unit| {
        Figure::new(&format!("shards-{what}"), &format!("Shards: {what}"), unit, &method)
            .aim(&["100"], Aim::LINEAR)
    };
    let (mut time, mut resident) = (figure("time", "s"), figure("memory", "MiB"));
    let mut rounds = Rounds::new(run.effort.rounds());
    while rounds.next([&mut time, &mut resident]) {
        for (node, shards) in lab.nodes.iter().zip(SIZES) {
            let (name, began) = (new_name(), Instant::now());
            pass(&node.server, &name, shards).await?;
            time.push(&shards.to_string(), began.elapsed().as_secs_f64());
            resident.push(&shards.to_string(), memory(node.pid, "VmRSS")? as f64 / f64::from(1 << 20));
            AdminClient::new(&node.server)?.delete(&name.parse()?).await?;
        }
    }
    [time, resident].iter().try_for_each(|figure| run.publish(figure))
}

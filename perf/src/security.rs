//! What sealing costs a reader, and what a client over its quota costs the others.

use crate::{
    lab::{self, Lab, RECORD_BYTES},
    report::{Aim, Figure, Rounds},
    rereading::Stream,
    run::Run,
};
use anyhow::Result;
use std::{
    path::Path,
    time::{Duration, Instant},
};
use tailcast_api::AdminClient;
use tailcast_client::internal;
use tailcast_trust::CredentialFile;
use tokio::task::JoinSet;

const GREEDY_PRODUCERS: usize = 8;

/// A client of the lab's first node, with the credential in the file `NAME.pem` there.
fn admin(lab: &Path, name: &str) -> Result<AdminClient> {
    let file = CredentialFile::open(&lab.join(format!("{name}.pem"))).map_err(anyhow::Error::msg)?;
    Ok(AdminClient::new(&Lab::open(lab)?.first().server)?.with_credential(Some(file.into())))
}

pub async fn sealed_reads(run: &Run, sealed_lab: &Path, open_lab: &Path) -> Result<()> {
    let sealing = admin(sealed_lab, "admin")?;
    let mtu = sealing.status().await?.mtu;
    let sealed = Stream::create(sealing.clone()).await?;
    let clear = Stream::create(AdminClient::new(&Lab::open(open_lab)?.first().server)?).await?;
    let length = Duration::from_millis(run.effort.pick(200, 2000, 2000));
    for readers in [1, 8] {
        let title = format!("Sealed reads by software RMA, {readers} at a time, MTU {mtu}");
        let method =
            "Consumers that share nothing read a cached stream over loopback, and compare every byte";
        let mut figure = Figure::new(&format!("sealed-reads-{readers}-{mtu}"), &title, "Gbps", method)
            .aim(&["Clear"], Aim::AtLeast(0.7));
        let mut rounds = Rounds::new(2 * run.effort.rounds() - 1);
        while rounds.next([&mut figure]) {
            for (name, stream) in [("Sealed", &sealed), ("Clear", &clear)] {
                let outcome = stream.round(readers, length)?;
                figure.push(name, outcome.gbps);
                figure.require(outcome.range_reads == 0.0, "a consumer has read by QUIC");
            }
        }
        let counters = sealing.status().await?.counters;
        figure.require(
            2 * counters["requests_sealed"] > counters["chunk_requests"],
            "the reads were not sealed",
        );
        run.publish(&figure)?;
    }
    Ok(())
}

/// Produces to a new stream as fast as it can, and returns the Gbps that became durable.
async fn produce(admin: &AdminClient, length: Duration) -> Result<f64> {
    let stream = lab::create_by(admin, &crate::turns::new_name(), None, None).await?.stream.name;
    let producer = internal::client(admin).producer(stream.as_str()).await?;
    let began = Instant::now();
    let mut records = 0;
    while began.elapsed() < length {
        for _ in 0..100 {
            producer.send(&[1; RECORD_BYTES]).await?;
        }
        records += 100;
    }
    producer.close().await?;
    let gbps = (8 * records * RECORD_BYTES) as f64 / began.elapsed().as_secs_f64() / 1e9;
    admin.delete(&stream).await?;
    Ok(gbps)
}

/// The same beside producers of `greedy` that send all that they can.
async fn produce_beside(admin: &AdminClient, greedy: &AdminClient, length: Duration) -> Result<f64> {
    let stream = lab::create_by(admin, &crate::turns::new_name(), None, None).await?.stream.name;
    let mut producers = JoinSet::new();
    for _ in 0..GREEDY_PRODUCERS {
        let producer = internal::client(greedy).producer(stream.as_str()).await?;
        producers.spawn(async move { while producer.send(&[2; RECORD_BYTES]).await.is_ok() {} });
    }
    // By then they have filled their own buffers, which is work of this process and not of the node.
    tokio::time::sleep(length / 2).await;
    let gbps = produce(admin, length).await;
    anyhow::ensure!(producers.try_join_next().is_none(), "a greedy producer has given up");
    producers.shutdown().await;
    admin.delete(&stream).await?;
    gbps
}

/// The lab has a client `limited` with a quota, and a client `unlimited` without one.
pub async fn quotas(run: &Run, lab: &Path) -> Result<()> {
    let [honest, limited, unlimited] = ["admin", "limited", "unlimited"].map(|name| admin(lab, name));
    let (honest, limited, unlimited) = (honest?, limited?, unlimited?);
    let length = Duration::from_millis(run.effort.pick(200, 3000, 3000));
    let method = "One producer's durable rate, beside eight of another client that send all that they can";
    let mut figure = Figure::new("quotas", "A producer beside a client over its quota", "Gbps", method)
        .aim(&["Alone"], Aim::AtLeast(0.9));
    let mut rounds = Rounds::new(2 * run.effort.rounds() - 1);
    while rounds.next([&mut figure]) {
        figure.push("Beside a client with a quota", produce_beside(&honest, &limited, length).await?);
        figure.push("Alone", produce(&honest, length).await?);
        figure.push("Beside a client without one", produce_beside(&honest, &unlimited, length).await?);
    }
    figure.require(honest.status().await?.counters["appends_delayed"] > 0, "the quota has slowed nobody");
    run.publish(&figure)
}

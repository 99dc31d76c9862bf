//! How long a running producer waits while its stream is handed from cluster to cluster.

use crate::{
    lab::{self, Lab, acknowledgement_delay},
    report::median,
};
use anyhow::{Result, ensure};
use std::{path::Path, time::Duration};
use tailcast_api::{AdminClient, Promotion};
use tailcast_client::Client;

const HANDOVERS: usize = 8;
/// So that the shard's last file is nearly full, which is the most that a new owner must scan.
const BYTES: usize = 60 << 20;
const TARGET: Duration = Duration::from_secs(2);

pub async fn run(lab: &Path) -> Result<()> {
    let lab = Lab::open(lab)?;
    let nodes = [lab.first(), lab.last()];
    let stream = lab::create(&nodes[0].server, "s", Some(&nodes[1].cluster), None).await?.stream;
    let producer = Client::new(&nodes[0].server)?.producer("s").await?;
    let mut pauses = Vec::new();
    for round in 0..HANDOVERS {
        lab::fill(&nodes[round % 2].server, "s", BYTES).await?;
        let (admin, name) = (AdminClient::new(&nodes[(round + 1) % 2].server)?, stream.name.clone());
        let promoting = tokio::spawn(async move { admin.promote(&name, Promotion::default()).await });
        let mut longest = Duration::ZERO;
        while !promoting.is_finished() {
            longest = longest.max(acknowledgement_delay(&producer).await?);
        }
        promoting.await??;
        pauses.push(longest.max(acknowledgement_delay(&producer).await?));
    }
    let longest = pauses.iter().copied().max().unwrap_or_default();
    println!(
        "{HANDOVERS} handovers between two clusters of {} nodes over an emulated link (one host): a producer waited {:.2} s at the \
         median and {:.2} s at most, for a target of {TARGET:?}",
        lab.nodes.len() / 2,
        median(pauses.iter().map(Duration::as_secs_f64)),
        longest.as_secs_f64()
    );
    ensure!(longest < TARGET, "a handover took too long");
    Ok(())
}

//! The delay through four clusters, against paper settings and JetStream's mirrors.

use crate::{
    lab::Lab,
    paper::Tuning,
    peers::{Contender, JetStream, Tailcast},
    report::{Aim, Figure, Rounds},
    run::Run,
    turns::Timed,
};
use anyhow::Result;
use std::path::Path;
use tailcast_client::Via;

pub async fn run(run: &Run, directory: &Path) -> Result<()> {
    let lab = &Lab::open(directory)?;
    let [ours, paper] =
        [Tuning::Tailcast, Tuning::Paper].map(|tuning| Tailcast { lab, via: Via::Network, tuning });
    let [nats, _] = JetStream::start(directory, 3).await?;
    let method = "250 records a second, open loop, read over loopback";
    let mut figures = [Figure::new("three-hops", "Delay over three hops, p99", "ms", method)
        .aim(&[paper.name()], Aim::AtMost(0.1))
        .aim(&[nats.name()], Aim::AtMost(0.5))];
    let load = Timed { producers: 1, per_second: 250.0, seconds: run.effort.pick(2, 4, 6), is_read: true };
    let mut rounds = Rounds::new(run.effort.rounds());
    while rounds.next(&mut figures) {
        for contender in [&ours as &dyn Contender, &paper, &nats] {
            load.run(run, contender, &mut figures).await?;
        }
    }
    run.publish(&figures[0])
}

//! What a node delivers to ever more readers who each want all that it can send.

use crate::{
    lab::Lab,
    report::median,
    rereading::{Outcome, Stream},
};
use anyhow::{Result, ensure};
use std::{path::Path, time::Duration};
use tailcast_api::AdminClient;

const READERS: [usize; 3] = [8, 80, 800];
const ROUNDS: usize = 3;
const ROUND: Duration = Duration::from_secs(5);
/// The share of the rate of the fewest readers that any number must get.
const TARGET: f64 = 0.5;

pub async fn run(lab: &Path) -> Result<()> {
    let stream = Stream::create(AdminClient::new(&Lab::open(lab)?.first().server)?).await?;
    let rounds = (0..ROUNDS).map(|_| READERS.iter().map(|readers| stream.round(*readers, ROUND)).collect());
    let rounds: Vec<Vec<Outcome>> = rounds.collect::<Result<_>>()?;
    println!("Overload (one host, kernel port): readers that each want all that one loop can send");
    let mut is_met = true;
    for (at, readers) in READERS.into_iter().enumerate() {
        let figures: [fn(&Outcome) -> f64; 3] = [|it| it.gbps, |it| it.busy_answers, |it| it.range_reads];
        let [gbps, busy, ranges] =
            figures.map(|figure| median(rounds.iter().map(|round| figure(&round[at]))));
        let ratio = median(rounds.iter().map(|round| round[at].gbps / round[0].gbps));
        println!(
            "  {readers:>4} readers   {gbps:.1} Gbps   ratio {ratio:.2} (target {TARGET})   {busy} busy answers   {ranges} range reads"
        );
        is_met &= ratio >= TARGET;
    }
    ensure!(is_met, "the node collapses under overload");
    Ok(())
}

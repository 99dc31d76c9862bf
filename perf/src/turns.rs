//! One contender's turn in a comparison. All run throughout, and take turns in each round.

use crate::{
    load::{Pace, p99_ms},
    peers::Contender,
    report::Figure,
    run::Run,
};
use anyhow::{Context, Result};
use std::time::Duration;
use tokio::time::timeout;

const STALL: Duration = Duration::from_secs(300);

pub async fn bounded<T>(contender: &dyn Contender, work: impl Future<Output = Result<T>>) -> Result<T> {
    timeout(STALL, work).await.context("it has stalled").flatten().context(contender.name())
}

pub fn new_name() -> String {
    format!("s{:x}", fastrand::u32(..))
}

/// Gives `work` a stream of its own.
pub async fn on_new_stream<T>(
    contender: &dyn Contender,
    work: impl AsyncFnOnce(&str) -> Result<T>,
) -> Result<T> {
    let stream = new_name();
    let turn = async {
        contender.create(&stream).await?;
        let result = work(&stream).await?;
        contender.delete(&stream).await.map(|()| result)
    };
    bounded(contender, turn).await
}

/// A load whose records are timed.
#[derive(Clone, Copy)]
pub struct Timed {
    pub producers: usize,
    pub per_second: f64,
    pub seconds: u64,
    /// To their delivery, and not to their acknowledgement.
    pub is_read: bool,
}

impl Timed {
    /// Adds the p99 to each of the figures. The first second, in which connections are made, does not count.
    pub async fn run(self, run: &Run, contender: &dyn Contender, figures: &mut [Figure]) -> Result<()> {
        let pace = Pace { begin: 0, per_second: self.per_second, seconds: self.seconds };
        let work = async |stream: &str| contender.paced(stream, self.producers, pace, self.is_read).await;
        let timeline = on_new_stream(contender, work).await?;
        for figure in figures {
            run.log(figure, contender.name(), &timeline)?;
            figure.push(contender.name(), p99_ms(&timeline.delays(1..self.seconds)));
        }
        Ok(())
    }
}

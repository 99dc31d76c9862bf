//! Small worlds whose every state is visited.

mod cache;
mod fencing;
mod paper;
mod promotion;

pub use cache::Cache;
pub use fencing::Fencing;
pub use paper::Paper;
pub use promotion::Promotion;

use anyhow::{Result, bail};
use stateright::{Checker, Expectation, HasDiscoveries, Model};
use std::{fmt::Debug, hash::Hash, num::NonZero, thread};

/// Returns the number of distinct states, without symmetry reduction. An error has the steps that break a property.
pub fn explore<M>(model: M) -> Result<usize>
where
    M: Model + Send + Sync + 'static,
    M::State: Clone + Hash + PartialEq + Send + Sync,
    M::Action: Clone + Debug + PartialEq,
{
    let properties = model.properties();
    let threads = thread::available_parallelism().map_or(1, NonZero::get);
    let checker =
        model.checker().threads(threads).finish_when(HasDiscoveries::AnyFailures).spawn_dfs().join();
    for property in properties.iter().filter(|property| property.expectation == Expectation::Always) {
        if let Some(path) = checker.discovery(property.name) {
            bail!("violated: {}, by {:?}", property.name, path.into_actions());
        }
    }
    for property in properties.iter().filter(|property| property.expectation == Expectation::Sometimes) {
        if checker.discovery(property.name).is_none() {
            bail!("the model is too small to show that {}", property.name);
        }
    }
    Ok(checker.unique_state_count())
}

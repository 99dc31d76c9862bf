//! Finds damaged and missing bytes in the files of this node's shards, and replaces them from other clusters.
//!
//! The scrubber and consumers only raise suspicions. The repairer looks again, and alone acts and lists problems. A
//! last file that is gone or short is left to `recovery`, since a source must then stop taking appends.

mod donor;
mod findings;
mod pace;
mod repairer;
mod requests;
mod scrubber;
mod shards;
mod suspects;

pub use donor::Donor;
pub use findings::{Findings, ScrubCounts};
pub use requests::{Declined, RepairRequests};

use crate::{
    catalog::Catalog,
    loops::Loops,
    placement::ScheduleStore,
    routing::Routing,
    served::ServedStreams,
    settings::Settings,
    streams::{Editor, Reconciler},
};
use std::sync::Arc;
use tailcast_api::AdminClient;

/// What scrubbing and repairing take.
pub struct ScrubInputs {
    pub settings: Arc<Settings>,
    pub loops: Arc<Loops>,
    pub catalog: Arc<Catalog>,
    pub routing: Arc<Routing>,
    pub served: Arc<ServedStreams>,
    pub schedule: Arc<ScheduleStore>,
    pub reconciler: Arc<Reconciler>,
    pub editor: Arc<Editor>,
    pub findings: Arc<Findings>,
    pub admin: AdminClient,
}

/// Starts the tasks, and returns what takes consumers' requests.
pub fn start(inputs: ScrubInputs) -> RepairRequests {
    let ScrubInputs {
        settings,
        loops,
        catalog,
        routing,
        served,
        schedule,
        reconciler,
        editor,
        findings,
        admin,
    } = inputs;
    let shards = Arc::new(shards::OwnShards::new(loops, catalog, schedule, served, reconciler, editor));
    let pace = Arc::new(pace::Pace::new(settings, findings.clone()));
    let suspects = Arc::new(suspects::Suspects::default());
    for depth in [scrubber::Depth::Lengths, scrubber::Depth::Bytes] {
        tokio::spawn(scrubber::Scrubber::new(depth, shards.clone(), pace.clone(), suspects.clone()).run());
    }
    let repairer = repairer::Repairer::new(
        shards.clone(),
        pace.clone(),
        suspects.clone(),
        findings,
        routing,
        admin.clone(),
    );
    tokio::spawn(repairer.run());
    RepairRequests::new(shards, pace, suspects, admin)
}

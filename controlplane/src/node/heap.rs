//! Gives back the memory that a burst has left behind, once the node is quiet.

use super::Node;
use std::{sync::Arc, time::Duration};

const PERIOD: Duration = Duration::from_secs(2);
/// In one period.
const QUIET_BYTES: u64 = 1 << 20;

pub async fn run(node: Arc<Node>) {
    let (mut before, mut was_busy) = (0, false);
    loop {
        tokio::time::sleep(PERIOD).await;
        let Ok(total) = node.traffic_bytes().await else { continue };
        let is_busy = total - std::mem::replace(&mut before, total) > QUIET_BYTES;
        if std::mem::replace(&mut was_busy, is_busy) && !is_busy {
            tailcast_hugepages::trim_heap();
        }
    }
}

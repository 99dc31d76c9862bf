//! The counters of all loops together.

use std::collections::BTreeMap;
use tailcast_engine::Report;

pub fn totals(reports: &[Report]) -> BTreeMap<String, u64> {
    let mut totals: BTreeMap<String, u64> = BTreeMap::new();
    for (name, count) in reports.iter().flat_map(|report| report.counters.named()) {
        *totals.entry(name.to_owned()).or_default() += count;
    }
    totals
}

//! The limits of the cgroup that the doctor runs in, which is the node's only in its container or its unit.

use super::finding::{Finding, Level};
use tailcast_config::{Config, Limits, units::size};

pub fn cgroup(config: &Config) -> Vec<Finding> {
    let check = "cgroup";
    let exceeded = config.exceeded_limits();
    if !exceeded.is_empty() {
        return exceeded
            .iter()
            .map(|text| Finding::of_error(check, Level::Warning, text, "raise the limit"))
            .collect();
    }
    let limits = Limits::current();
    let memory = limits.memory_bytes().map_or("any amount".into(), size);
    let cores = limits.millicores().map_or("all".into(), |millicores| (millicores as f64 / 1e3).to_string());
    let cache = size(config.cache.bytes());
    vec![Finding::ok(
        check,
        format!("it allows {memory} of memory and {cores} cores, and the cache takes up to {cache}"),
    )]
}

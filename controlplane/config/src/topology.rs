//! The topology file. docs/routing.md describes it.

use crate::{
    document::{self, Document},
    hints,
    values::duration,
};
use serde::Deserialize;
use std::{collections::BTreeMap, fmt::Write, path::Path, time::Duration};
use tailcast_api::{Link, Topology};
use tailcast_proto::Name;

/// Enough for a link between every two of a thousand clusters.
const MAX_MIB: u64 = 64;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    max_depth: Option<u32>,
    max_fanout: Option<u32>,
    clusters: BTreeMap<Name, Vec<String>>,
    #[serde(default)]
    links: Vec<FileLink>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct FileLink {
    between: Vec<Name>,
    cost: Option<u32>,
    #[serde(default, deserialize_with = "duration")]
    delay: Duration,
}

pub fn load(path: &Path) -> anyhow::Result<Topology> {
    document::load(path, "topology", MAX_MIB, parse)
}

pub fn parse(bytes: &[u8]) -> Result<Topology, String> {
    let document = Document::decode(bytes);
    let default = Topology::default();
    let file: File = document.deserialize()?;
    if file.clusters.iter().any(|(name, servers)| name.as_str() == "links" && servers.is_empty()) {
        return Err(document.blame("clusters.links", &hints::belongs_on_top("links")));
    }
    let link = |(at, link): (usize, FileLink)| {
        let between = link
            .between
            .try_into()
            .map_err(|_| document.blame(&format!("links.{at}.between"), "name two clusters"))?;
        Ok(Link {
            between,
            cost: link.cost.unwrap_or(1),
            delay_us: link.delay.as_micros().try_into().unwrap_or(u64::MAX),
        })
    };
    let topology = Topology {
        max_depth: file.max_depth.unwrap_or(default.max_depth),
        max_fanout: file.max_fanout.unwrap_or(default.max_fanout),
        clusters: file.clusters,
        links: file.links.into_iter().enumerate().map(link).collect::<Result<_, String>>()?,
        ..default
    };
    topology.check().map_err(|(key, mistake)| document.blame(&key, &mistake))?;
    Ok(topology)
}

/// As a file that `load` reads. Names and servers have been checked, and need no escapes.
pub fn text(topology: &Topology) -> String {
    let Topology { version, max_depth, max_fanout, .. } = topology;
    let mut text =
        format!("# Version {version}\nmax_depth = {max_depth}\nmax_fanout = {max_fanout}\nlinks = [\n");
    for Link { between: [a, b], cost, delay_us } in &topology.links {
        let delay = humantime::format_duration(Duration::from_micros(*delay_us));
        let _ = writeln!(text, "  {{ between = [\"{a}\", \"{b}\"], cost = {cost}, delay = \"{delay}\" }},");
    }
    let clusters = topology.clusters.iter().map(|(name, servers)| format!("\"{name}\" = {servers:?}\n"));
    text + "]\n\n[clusters]\n" + &clusters.collect::<String>()
}

#[cfg(test)]
mod tests {
    use super::*;

    const SAMPLE: &str = "[clusters]\na = ['a1']\n'eu.b' = ['b1:1', '[::1]:2']\n[[links]]\nbetween = ['a', 'eu.b']\ndelay = '1500us'\n";

    #[test]
    fn what_is_shown_can_be_loaded() {
        let topology = parse(SAMPLE.as_bytes()).unwrap();
        assert_eq!((topology.max_depth, topology.links[0].cost, topology.links[0].delay_us), (4, 1, 1500));
        assert_eq!(parse(text(&topology).as_bytes()), Ok(topology));
    }

    #[test]
    fn a_mistake_in_a_link_is_reported_with_its_line() {
        for (link, expected) in [
            ("['a', 'z']", "line 7, key `links.1`: cluster z is not in"),
            ("['eu.b', 'a']", "line 7, key `links.1`: eu.b and a have a link already"),
            ("['a', 'a']", "line 7, key `links.1`: name two different"),
            ("['a', 'eu.b', 'a']", "line 8, key `links.1.between`: name two"),
        ] {
            let mistake = parse(format!("{SAMPLE}[[links]]\nbetween = {link}").as_bytes()).unwrap_err();
            assert!(mistake.starts_with(expected), "{mistake}");
        }
    }
}

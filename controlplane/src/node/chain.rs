//! Copy trees along the configured chain of clusters.

use anyhow::{Result, anyhow};
use std::collections::BTreeMap;
use tailcast_proto::Name;

/// The parent of every cluster on the way from `source` to each of `to`.
pub fn parents(chain: &[Name], source: &Name, to: &[Name]) -> Result<BTreeMap<Name, Name>> {
    let place = |cluster: &Name| {
        chain.iter().position(|other| other == cluster).ok_or_else(|| {
            let known: Vec<&str> = chain.iter().map(Name::as_str).collect();
            anyhow!("cluster {cluster} is not in this node's `topology.chain` ({known:?}); add it to the config, or fix the name")
        })
    };
    let mut parents = BTreeMap::new();
    for destination in to.iter().filter(|destination| *destination != source) {
        let (mut at, root) = (place(destination)?, place(source)?);
        while at != root {
            let parent = if at > root { at - 1 } else { at + 1 };
            parents.insert(chain[at].clone(), chain[parent].clone());
            at = parent;
        }
    }
    Ok(parents)
}

/// The clusters on either side of `cluster`.
pub fn neighbours<'a>(chain: &'a [Name], cluster: &'a Name) -> impl Iterator<Item = &'a Name> {
    chain.windows(2).filter(|pair| pair.contains(cluster)).flatten().filter(move |other| *other != cluster)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn names(text: &str) -> Vec<Name> {
        text.chars().map(|name| name.to_string().parse().unwrap()).collect()
    }

    #[test]
    fn a_tree_runs_both_ways_through_relays_and_no_further() {
        let (chain, source) = (names("abcde"), &names("b")[0]);
        let tree = parents(&chain, source, &names("dab")).unwrap();
        assert_eq!(tree, names("acd").into_iter().zip(names("bbc")).collect());
        assert!(parents(&chain, source, &names("z")).unwrap_err().to_string().contains("cluster z"));
        assert_eq!(neighbours(&chain, source).cloned().collect::<Vec<_>>(), names("ac"));
    }
}

//! Finding the cycles among a crate's imports.

use crate::modules::Import;
use std::collections::{BTreeMap, BTreeSet};

type Node<'a> = &'a [String];

/// The children of one module, and that module's own file. Each edge keeps the imports that make it.
type Siblings<'a> = BTreeMap<(Node<'a>, Node<'a>), Vec<&'a Import>>;

/// Describes each group of siblings that all reach one another. A cycle among files anywhere in the crate shows as one
/// among the children of the innermost module that holds them all.
pub fn cycles(imports: &[Import]) -> Vec<String> {
    let mut by_parent: BTreeMap<Node<'_>, Siblings<'_>> = BTreeMap::new();
    for import in imports {
        let Import { from, to, .. } = import;
        let depth = from.iter().zip(to).take_while(|(ours, theirs)| ours == theirs).count();
        let edge = (&from[..from.len().min(depth + 1)], &to[..to.len().min(depth + 1)]);
        by_parent.entry(&from[..depth]).or_default().entry(edge).or_default().push(import);
    }
    let mut found = Vec::new();
    for siblings in by_parent.values() {
        let group_of = |node| {
            let mut group = reachable(siblings, node);
            group.retain(|other| reachable(siblings, other).contains(node));
            group
        };
        let groups: BTreeSet<_> = siblings.keys().map(|(from, _)| group_of(from)).collect();
        found.extend(groups.iter().filter(|group| !group.is_empty()).map(|group| describe(siblings, group)));
    }
    found
}

/// By one edge or more, so it holds `start` only if that is on a cycle.
fn reachable<'a>(siblings: &Siblings<'a>, start: Node<'a>) -> BTreeSet<Node<'a>> {
    let mut reached = BTreeSet::new();
    let mut waiting = vec![start];
    while let Some(node) = waiting.pop() {
        let next = siblings.keys().filter(|(from, _)| *from == node).map(|(_, to)| *to);
        waiting.extend(next.filter(|to| reached.insert(*to)));
    }
    reached
}

/// Names the members, and gives an example of each edge between them.
fn describe(siblings: &Siblings<'_>, group: &BTreeSet<Node<'_>>) -> String {
    let members: Vec<String> = group.iter().map(|node| name(node)).collect();
    let mut text = format!("an import cycle among {}", members.join(", "));
    for (_, imports) in siblings.iter().filter(|((from, to), _)| group.contains(from) && group.contains(to)) {
        let Import { from, to, item } = imports[0];
        text += &format!("\n    {} uses {}::{item}", name(from), name(to));
    }
    text
}

fn name(module: Node<'_>) -> String {
    if module.is_empty() { "crate".into() } else { module.join("::") }
}

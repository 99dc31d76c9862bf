//! Which cluster may make which definition.

use tailcast_api::Definition;
use tailcast_proto::Name;

/// Only a cluster that holds a stream can become its source. `earlier` are definitions that their sources have signed,
/// oldest first. They bridge the changes between `known` and `heard` that this cluster has missed.
pub(super) fn check_promotion(
    known: &Definition,
    heard: &Definition,
    earlier: &[&Definition],
    may_promote: impl Fn(&Name) -> Result<(), String>,
) -> Result<(), String> {
    let check_step = |from: &Definition, to: &Definition| {
        if to.source == from.source {
            return Ok(());
        }
        if !from.holders().contains(&to.source) {
            return Err(format!(
                "cluster {} does not hold the stream, so it cannot be its source",
                to.source
            ));
        }
        may_promote(&to.source)
    };
    let is_later = |a: &Definition, b: &Definition| (a.term(), a.version) > (b.term(), b.version);
    let last = earlier.iter().fold(known, |last, next| {
        if is_later(next, last) && check_step(last, next).is_ok() { next } else { last }
    });
    check_step(known, heard).or_else(|_| check_step(last, heard))
}

/// One source cannot put its stream in the place of another's. `rival` is the stream that has the name in `cluster`.
pub(super) fn check_name(heard: &Definition, rival: &Definition, cluster: &Name) -> Result<(), String> {
    let is_taken = rival.id != heard.id && rival.source != heard.source && rival.is_held_by(cluster);
    match is_taken && heard.is_held_by(cluster) && !heard.is_companion {
        true => Err(format!("this cluster holds a stream of that name from cluster {}", rival.source)),
        false => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{name, stream};

    fn definition(generation: u32, version: u64, source: &str, to: &str) -> Definition {
        Definition { generation, version, to: to.split(' ').map(name).collect(), ..stream(1, source) }
    }

    #[test]
    fn only_a_holder_is_promoted_and_signed_definitions_bridge_the_changes_that_were_missed() {
        let known = definition(0, 2, "a", "b");
        let allows = |heard: &Definition, earlier: &[&Definition]| {
            check_promotion(&known, heard, earlier, |_| Ok(())).is_ok()
        };
        let by_c = definition(1, 9, "c", "a b");
        assert!(allows(&definition(1, 3, "b", "a"), &[]) && !allows(&by_c, &[]));
        assert!(allows(&by_c, &[&definition(0, 3, "a", "b c")]));
        assert!(allows(
            &definition(2, 9, "d", "a"),
            &[&definition(0, 3, "a", "c"), &definition(1, 5, "c", "d")]
        ));
        // It has been dropped since, or vouches for itself.
        assert!(!allows(&by_c, &[&definition(0, 1, "a", "b c")]));
        assert!(!allows(&by_c, &[&definition(0, 3, "c", "b")]));
        assert!(check_promotion(&known, &definition(1, 3, "b", "a"), &[], |_| Err(String::new())).is_err());
    }

    #[test]
    fn a_name_that_is_held_here_is_not_given_to_another_sources_stream() {
        let rival = definition(0, 1, "a", "b");
        let heard = |source, to| Definition { to: vec![name(to)], ..stream(2, source) };
        let allowed = [heard("c", "b"), heard("c", "d"), heard("a", "b")]
            .map(|it| check_name(&it, &rival, &name("b")).is_ok());
        assert_eq!(allowed, [false, true, true]);
    }
}

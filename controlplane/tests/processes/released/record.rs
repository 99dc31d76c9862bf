//! Writes a release's fixtures from its binary.

use super::{Survey, surface};
use crate::upgrade::old_binary;
use std::{fs, path::PathBuf};

#[test]
#[ignore = "scripts/upgrade-test --record runs it"]
fn the_old_release_writes_its_fixtures() {
    let directory =
        PathBuf::from(std::env::var_os("TAILCAST_FIXTURES").expect("a directory for the fixtures"));
    let (first, second) = (Survey::of(&old_binary()), Survey::of(&old_binary()));
    // A name that comes and goes would fail later runs by chance.
    surface::assert_kept(&first.surface(), &second.surface());

    let between_programs = first.json.iter().filter(|(name, _)| !name.starts_with("tailcast "));
    let lines: Vec<String> = between_programs.map(|(name, value)| format!("{name:?}: {value}")).collect();
    for (name, text) in [
        ("commands.txt", surface::text(&surface::without_nodes(&old_binary()))),
        ("nodes.txt", surface::text(&first.surface())),
        ("answers.json", format!("{{\n{}\n}}\n", lines.join(",\n"))),
    ] {
        fs::write(directory.join(name), text).unwrap();
    }
}

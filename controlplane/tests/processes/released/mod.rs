//! Quick checks of the promise that a release's programs keep working. They need no old build, since each release
//! has left its wire formats, its JSON and its names in a directory of `fixtures`. `scripts/upgrade-test --record`
//! has it write them. A fixture is never changed to make a test pass.

#[expect(dead_code, reason = "it only has to compile")]
#[path = "../../fixtures/958ec95/client_api.rs"]
mod client_api;
mod command_line;
mod config_keys;
mod gossip;
mod json;
mod record;
pub mod surface;
mod survey;
pub mod wire;

pub use json::assert_contains;
pub use survey::Survey;

use crate::harness::*;
use std::{fs, path::Path};

/// The file of that name from each release.
fn fixtures(name: &str) -> Vec<String> {
    let entries =
        fs::read_dir(in_tree("controlplane/tests/fixtures")).unwrap().map(|entry| entry.unwrap().path());
    let texts: Vec<String> = entries
        .filter(|path| path.is_dir())
        .map(|path| fs::read_to_string(path.join(name)).unwrap())
        .collect();
    assert!(!texts.is_empty());
    texts
}

#[test]
fn every_released_command_flag_and_config_key_is_still_there() {
    let present = surface::without_nodes(Path::new(BINARY));
    for released in fixtures("commands.txt") {
        surface::assert_kept(&surface::parse(&released), &present);
    }
}

#[test]
fn every_released_route_json_field_and_metric_is_still_there() {
    let present = Survey::of(Path::new(BINARY)).surface();
    for released in fixtures("nodes.txt") {
        surface::assert_kept(&surface::parse(&released), &present);
    }
}

//! Every name that the old binary offers to programs is still there.

use super::*;
use crate::released::{Survey, surface};

#[test]
#[ignore = "scripts/upgrade-test runs it"]
fn every_command_flag_and_config_key_is_still_there() {
    surface::assert_kept(&surface::without_nodes(&old_binary()), &surface::without_nodes(&new_binary()));
}

#[test]
#[ignore = "scripts/upgrade-test runs it"]
fn every_route_json_field_and_metric_is_still_there() {
    let [old, new] = [old_binary(), new_binary()].map(|binary| Survey::of(&binary).surface());
    surface::assert_kept(&old, &new);
}

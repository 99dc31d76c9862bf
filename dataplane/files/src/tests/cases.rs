//! What the model leaves open.

use super::rig::Rig;
use std::path::Path;

#[track_caller]
fn assert_whole(rig: &Rig, name: &str, text: &str) {
    let tail = rig.tail(name);
    assert_eq!((tail.text.as_str(), tail.lost_at), (text, None));
}

fn shipping(name: &str, text: &str) -> Rig {
    let mut rig = Rig::new();
    rig.append(name, text);
    rig.run(1);
    rig
}

#[test]
fn a_short_file_that_visits_another_file_system_comes_once() {
    for seconds in [1, 7, 12] {
        let mut rig = shipping("log", "one\n");
        rig.convert("log", "../away", |bytes| bytes);
        rig.run(seconds);
        rig.restart();
        rig.convert("../away", "log", |bytes| bytes);
        rig.run(1);
        rig.append("log", "two\n");
        rig.run(1);
        assert_whole(&rig, "log", "one\ntwo\n");
        assert_eq!(rig.mirrored()[Path::new("log")], b"one\ntwo\n");
    }
}

#[test]
fn a_new_file_that_begins_like_a_short_one_that_was_removed_comes_whole() {
    for seconds in [0, 1, 12] {
        let mut rig = shipping("log", "started\n");
        rig.remove("log");
        rig.run(seconds);
        rig.append("log", "started\nagain\n");
        rig.run(1);
        assert_whole(&rig, "log", "started\nstarted\nagain\n");
    }
}

#[test]
fn a_mirror_keeps_a_file_through_a_short_absence_and_while_its_directory_cannot_be_read() {
    let mut rig = shipping("in/log", "one\n");
    rig.pass(100_000);
    rig.scan_without(&[("in".into(), 0)]);
    rig.pass(100_000);
    rig.scan_without(&[("".into(), 0)]);
    rig.rename("in/log", "../away");
    rig.run(4);
    assert_eq!(rig.mirrored().len(), 1);
    rig.run(2);
    assert_eq!(rig.mirrored().len(), 0);
}

#[test]
fn a_file_that_is_away_for_a_moment_as_the_shipper_starts_is_no_loss() {
    let mut rig = shipping("log", "one\n");
    rig.append("log", "two\n");
    rig.rename("log", "../away");
    rig.restart();
    rig.run(2);
    rig.rename("../away", "log");
    rig.run(1);
    assert_whole(&rig, "log", "one\ntwo\n");
}

#[test]
fn a_file_that_is_renamed_while_the_shipper_is_down_comes_whole_under_both_names() {
    let mut rig = shipping("data.tmp", "one\n");
    rig.append("data.tmp", "two\n");
    rig.rename("data.tmp", "in/data.csv");
    rig.restart();
    rig.run(1);
    assert_whole(&rig, "data.tmp", "one\ntwo\n");
    assert_whole(&rig, "in/data.csv", "one\ntwo\n");
}

#[test]
fn a_log_goes_on_in_a_copy_that_is_put_back() {
    let mut rig = shipping("log", "one\n");
    rig.append("log.1", "one\n");
    rig.truncate("log");
    rig.run(1);
    rig.rename("log.1", "log");
    rig.append("log", "two\n");
    rig.run(1);
    assert_whole(&rig, "log", "one\ntwo\n");
}

#[test]
fn a_file_that_is_copied_back_slowly_comes_once() {
    let text = "a line\n".repeat(1000);
    let mut rig = shipping("log", &text);
    rig.remove("log");
    rig.run(12);
    rig.append("log", "");
    for piece in text.as_bytes().chunks(200) {
        rig.scan_without(&[]);
        rig.append("log", piece);
        rig.pass(200);
    }
    rig.run(1);
    assert_whole(&rig, "log", &text);
}

#[test]
fn a_file_that_stays_unreadable_holds_up_its_log_for_a_while_and_is_then_an_error() {
    let mut rig = shipping("log", "one\n");
    rig.append("log", "two\n");
    rig.rename("log", "log.1");
    rig.append("log", "three\n");
    rig.restart();
    for (wait, text, lost_at) in
        [(0, "one\n", None), (20_000, "one\n", None), (20_000, "one\nthree\n", Some(4))]
    {
        rig.pass(wait);
        rig.scan_without(&[("log.1".into(), 0)]);
        let tail = rig.tail("log");
        assert_eq!((tail.text.as_str(), tail.lost_at), (text, lost_at));
    }
}

#[test]
fn listings_stay_small_while_files_come_and_go() {
    let mut rig = Rig::new();
    for number in 0..300 {
        let name = format!("spool{number}");
        rig.append(&name, "x");
        rig.scan_without(&[]);
        rig.remove(&name);
        rig.pass(6000);
    }
    assert!(rig.shipped().len() < 110);
}

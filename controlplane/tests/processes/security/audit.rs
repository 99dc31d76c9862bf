//! The audit log says who has changed or been refused what, and when.

use super::*;
use crate::harness::kafka::Kafka;

#[test]
fn changes_and_refusals_are_logged_with_who_and_when_and_a_flood_is_counted() {
    let scene = Scene::new("--clusters a --kafka on");
    let Scene { lab, node, neighbour, producer, key, .. } = &scene;
    let began = std::time::SystemTime::now() - std::time::Duration::from_secs(1);
    node.run_on("stream update t --retain-age 7d --credential", neighbour).succeeds();
    let entry = await_entry(node, "changes.log", &["PATCH /v1/streams/t", "604800000"]);
    assert_eq!([&entry["who"], &entry["key"]], ["client neighbour", &open(neighbour).holder.key.to_string()]);
    assert!(humantime::parse_rfc3339(entry["time"].as_str().unwrap()).unwrap() > began);
    assert!(
        entry["error"].is_null()
            && entry["format"] == 1
            && entry["from"].as_str().unwrap().starts_with("127.")
    );
    node.run("stream create t").fails(1, "exists");
    await_entry(node, "changes.log", &["client lab", "POST /v1/streams", "exists already"]);
    node.ok("consume s --group g --count 1");
    node.ok("group delete g");
    await_entry(node, "changes.log", &["client lab", "delete group"]);
    let mut kafka = Kafka::connect_with(node, Some(open(neighbour).client(None)));
    for topic in ["t", "s"] {
        kafka.send((20, 0), &kafka_table::body(&format!("4:1 {topic} 4:1000")));
        kafka.receive().unwrap();
    }
    await_entry(node, "changes.log", &["client neighbour", "Kafka: delete t"]);
    await_entry(node, "refusals.log", &["client neighbour", "Kafka: use topic s", "admin right"]);
    revoke(lab, "a", "--client neighbour").succeeds();
    await_entry(node, "changes.log", &["client lab", "POST /v1/revocations", "client:neighbour"]);
    // The library sees for itself that these rights are lacking.
    for (command, credential, words) in [
        ("produce s", &scene.consumer, ["client consumer", "lacks the produce right"]),
        ("consume s", producer, ["client producer", "/access"]),
    ] {
        node.run_on(&format!("{command} --credential"), credential).fails(1, "lacks the");
        await_entry(node, "refusals.log", &words);
    }
    assert_eq!(
        call(&node.server, Some(&open(producer)), "GET /v1/streams/s/access?right=x", "").unwrap().0,
        400
    );
    scene.channel(Some(producer), &Message::Stat(*key)).answer();
    await_entry(node, "refusals.log", &["client producer", "read stream s", "consume right"]);
    scene.channel(Some(&scene.stranger), &Message::Stat(*key)).answer();
    assert!(await_entry(node, "refusals.log", &["connect to a loop"])["who"].is_null());

    for _ in 0..50 {
        assert_eq!(call(&node.server, Some(&open(producer)), "DELETE /v1/streams/s", "").unwrap().0, 403);
    }
    node.signal(rustix::process::Signal::TERM);
    let counts = || {
        let flood = audited(node, "refusals.log")
            .into_iter()
            .filter(|entry| entry["action"] == "DELETE /v1/streams/s");
        Vec::from_iter(flood.map(|entry| entry["count"].as_u64().unwrap()))
    };
    wait_for("the repeats", || counts().iter().sum::<u64>() == 50);
    assert!(counts().len() < 25);
}

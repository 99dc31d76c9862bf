//! Habits from other systems and from the shell.

use crate::harness::*;
use rustix::process::Signal;
use std::{
    io::Read,
    process::Stdio,
    time::{Duration, SystemTime},
};

#[test]
fn the_words_of_kafka_and_nats_work_or_get_a_hint() {
    let lab = Lab::up("--clusters a");
    let node = lab.node("a");
    node.ok("topic add s --partitions 2 --max-age 1h");
    node.run("pub s --partition 1").feed(b"a\nb\n").succeeds();
    let flags = format!("--bootstrap-server {} --from-beginning --max-messages 1", node.server);
    assert_eq!(Process::start(&mut tailcast(&format!("sub s {flags}"))).succeeds(), b"a\n");
    assert_eq!(node.ok("consume s --partition 1 --offset 1 --no-follow"), b"b\n");
    for show in ["describe", "info"] {
        assert_eq!(node.json(&format!("stream {show} s"))["shards"], 2);
    }
    for (line, status, hint) in [
        ("consume --topic s --group g", 2, "name the stream without a flag"),
        ("consume s --durable g", 2, "use --group GROUP"),
        ("consumer-groups --list", 2, "tailcast group list"),
        ("topics --create --topic t", 2, "tailcast stream create NAME"),
        ("stream create t --replication-factor 3", 2, "the clusters that --to names"),
        ("stream update s --partitions 3", 2, "cannot change later"),
        ("stream purge s", 2, "--retain-age"),
        ("-C -b host -t s", 2, "tailcast consume NAME"),
        ("consume s -o-10", 2, "with --from"),
        ("produce s --property parse.key=true", 2, "--key-separator"),
        ("consumer ls", 2, "tailcast top"),
        ("tail s", 2, "tailcast consume NAME"),
        ("pub s hello", 1, "echo TEXT | tailcast produce s"),
    ] {
        node.run(line).fails(status, hint);
    }
    node.ok("stream rm s");
    assert_eq!(node.json("stream ls"), serde_json::json!([]));
}

#[test]
fn a_start_is_taken_as_people_write_it_and_one_beyond_the_head_is_warned_of() {
    let lab = Lab::up("--clusters a");
    let node = lab.node("a");
    node.ok("stream create s --compression lz4");
    node.produce("s", &numbered(0..100));
    let in_an_hour =
        humantime::format_rfc3339_seconds(SystemTime::now() + Duration::from_secs(3600)).to_string();
    let in_an_hour = in_an_hour[..16].replace('T', " ");
    for (from, zone, first, said) in [
        ("earliest", "UTC", 0, ""),
        ("latest", "UTC", 100, ""),
        ("-10", "UTC", 90, ""),
        ("-1000", "UTC", 0, ""),
        ("-0", "UTC", 100, ""),
        ("-1h", "UTC", 0, ""),
        ("100", "UTC", 100, ""),
        ("@1000000000", "UTC", 0, ""),
        ("2001-12-21", "EST5", 0, "is taken as 2001-12-21T00:00:00-05:00"),
        (&in_an_hour, "JST-9", 0, ":00+09:00"),
        (&in_an_hour, "UTC", 100, "s in the future"),
        ("1797868000", "UTC", 100, "the head of shard 0 of stream s is at record 100"),
        ("1797868000000", "UTC", 100, "write it as --from @1797868000"),
    ] {
        let mut consumer =
            Process::start(node.command("consume s --no-follow --from").arg(from).env("TZ", zone));
        assert_same(&consumer.succeeds(), &numbered(first..100), from);
        let errors = consumer.errors();
        assert!(errors.contains(said) && errors.is_empty() == said.is_empty(), "{from}: {errors}");
    }
    let checkpoint = lab.path("checkpoint");
    for flags in ["--from 1797868000", ""] {
        let mut consumer = node.run_on(&format!("consume s {flags} --checkpoint"), &checkpoint);
        consumer.wait_for_log("remove any checkpoint that has saved this one", 1);
        wait_for("the checkpoint", || checkpoint.exists());
    }
    std::fs::remove_file(&checkpoint).unwrap();
    assert_eq!(
        node.run_on("consume s --count 1 --from 7 --checkpoint", &checkpoint).succeeds(),
        numbered(7..8)
    );
}

#[test]
fn a_named_consumer_reports_where_it_ended() {
    let lab = Lab::up("--clusters a");
    let node = lab.node("a");
    node.ok("stream create s --shards 2");
    node.produce("s", &numbered(0..1000));
    let lag = |name: &str| {
        let admin = node.admin(None);
        let consumers = tokio::runtime::Runtime::new().unwrap().block_on(admin.consumers()).unwrap();
        consumers.iter().find(|consumer| consumer.name.as_str() == name).map(|consumer| consumer.lag_records)
    };
    node.ok("consume s --name whole --no-follow");
    node.ok("consume s --name counted --count 700");
    let mut stopped = node.run("consume s --name stopped");
    stopped.wait_for_output(numbered(0..1000).len());
    stopped.signal(Signal::TERM);
    stopped.succeeds();
    assert_eq!(["whole", "counted", "stopped"].map(lag), [0, 300, 0].map(Some));
    let options = tailcast_client::ConsumerOptions::new().name("dropped");
    let mut consumer = client(&node).consumer("s", options).unwrap();
    (0..10).for_each(|_| _ = consumer.next().unwrap());
    drop(consumer);
    wait_for("the library's last report", || lag("dropped") == Some(990));
}

#[test]
fn an_interrupted_producer_says_what_is_stored() {
    let lab = Lab::up("--clusters a");
    let node = lab.node("a");
    node.ok("stream create s");
    let mut producer = node.run("produce s --print-acks");
    producer.feed(b"one\ntwo\n").wait_for_output("0 0\n0 1\n".len());
    producer.signal(Signal::INT);
    // `status` would close its input, which also ends it.
    wait_for("its end", || producer.has_ended());
    assert!(
        producer.errors().contains("signal; the lines before line 3 are stored"),
        "{}",
        producer.errors()
    );
    assert_eq!(producer.status(), None, "a shell's loop must see the signal");
}

#[test]
fn a_checkpoint_takes_one_consumer_and_a_closed_pipe_ends_an_idle_one() {
    let lab = Lab::up("--clusters a");
    let (node, checkpoint) = (lab.node("a"), lab.path("checkpoint"));
    node.ok("stream create s");
    node.ok("stream create logs");
    node.produce("s", b"one\n");
    std::fs::create_dir(lab.path("logs")).unwrap();
    std::fs::write(lab.path("logs/log"), "one\n").unwrap();
    node.run_on("ship logs --no-follow", &lab.path("logs")).succeeds();
    let mut consume = node.command("consume s --checkpoint");
    let readers = [consume.arg(&checkpoint), &mut node.command("tail logs log")].map(|command| {
        let mut reader = command.stdout(Stdio::piped()).spawn().unwrap();
        reader.stdout.as_mut().unwrap().read_exact(&mut [0; 4]).unwrap();
        reader
    });
    node.run_on("consume s --checkpoint", &checkpoint).fails(1, "another consumer is using the checkpoint");
    for mut reader in readers {
        reader.stdout = None;
        wait_for("the reader to end", || reader.try_wait().unwrap().is_some());
        assert!(reader.wait().unwrap().success());
    }
    node.produce("s", b"two\n");
    assert_eq!(node.run_on("consume s --no-follow --checkpoint", &checkpoint).succeeds(), b"two\n");
}

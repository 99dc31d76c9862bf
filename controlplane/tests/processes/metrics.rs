//! Metrics, health routes, alert rules, the dashboard and `top`.

use crate::harness::*;
use rustix::process::Signal;
use serde_json::{Value, json};
use std::{fs, process::Command};
use tailcast_client::ConsumerOptions;

#[test]
fn metrics_follow_what_happens() {
    let lab = Lab::up("--clusters a,b,c");
    let (a, c) = (lab.node("a"), lab.node("c"));
    a.ok("stream create s --to c");
    c.await_state("s", "idle");
    lab.does("link b c --delay 150");
    let idle = a.metric("loop_busy_seconds_total");
    a.produce("s", &numbered(0..1000));
    c.ok("consume s --count 1000 --via net");
    assert_eq!(c.metric(r#"stream_hops stream="s" parent="b""#), 2.0);
    assert!(
        c.metric("copy_delay_seconds_count") > 0.0
            && c.metric(r#"copy_delay_seconds_bucket le="0.1""#) == 0.0
    );
    assert_eq!(a.metric("commit_seconds_count"), a.metric("commits_total"));
    assert!(a.metric("cache_write_seconds_count") > 0.0 && a.metric("loop_busy_seconds_total") > idle);
    assert!(c.metric("chunk_bytes_served_total") > 100_000.0 && a.metric("storage_free_bytes") > 0.0);
    assert_eq!(c.metric(r#"link_up peer="b""#), 1.0);
    lab.does("cut a c");
    lab.does("cut b c");
    wait_for("the cut to show", || c.metric("link_up") == 0.0 && c.metric("stream_staleness_seconds") > 2.0);
    assert!(c.metric("problems") > 0.0);
}

#[test]
fn a_loop_that_polls_without_work_is_not_busy() {
    let lab = Lab::up("--clusters a --polling busy");
    let history =
        || serde_json::from_str::<Vec<Value>>(&http("GET", &lab.node("a").server, "/v1/history").1).unwrap();
    wait_for("a quiet second", || {
        history().iter().any(|second| second["utilization"].as_f64().unwrap() < 0.05)
    });
}

#[test]
fn a_named_consumer_that_is_stuck_shows_its_lag() {
    let lab = Lab::up("--clusters a --nodes 2");
    let node = lab.node("a");
    node.ok("stream create s --shards 4");
    node.produce("s", &numbered(0..300));
    let mut consumer = client(&node).consumer("s", ConsumerOptions::new().name("billing")).unwrap();
    let lag = || node.metric(r#"consumer_lag_records consumer="billing""#);
    wait_for("its first report", || lag() == 300.0);
    node.produce("s", &numbered(300..500));
    assert_eq!(lag(), 500.0);
    let top = lab.node("a2").json("top");
    assert_eq!(
        (&top["consumers"][0]["lag_records"], top["nodes"].as_array().unwrap().len()),
        (&json!(500), 2)
    );
    let reading = std::thread::spawn(move || (0..501).for_each(|_| _ = consumer.next().unwrap()));
    wait_for("it to catch up", || lag() == 0.0 && node.metric("consumer_lag_bytes") == 0.0);
    node.produce("s", b"last\n");
    reading.join().unwrap();
    assert!(client(&node).consumer("s", ConsumerOptions::new().name("a b")).is_err());
}

#[test]
fn prometheus_accepts_the_metrics_the_rules_and_the_dashboards_queries() {
    let Some(promtool) = program("promtool") else { return };
    let promtool = |arguments: &[&str]| Process::start(Command::new(promtool.get_program()).args(arguments));
    let lab = Lab::up("--clusters a,b --security tls --kafka on");
    let (status, b) = (lab.open_status_port("b"), lab.node("b"));
    lab.node("a").ok("stream create s --to b");
    lab.node("a").produce("s", b"one\n");
    b.ok("consume s --group g --count 1");
    let mut monitor = b.run("monitor s --from start --name watcher --listen 127.0.0.1:0");
    monitor.wait_for_log("/metrics", 1);
    let address = monitor.errors().split("http://").nth(1).unwrap().split('/').next().unwrap().to_owned();
    let scrape = || http("GET", &status, "/metrics").1 + &http("GET", &address, "/metrics").1;
    wait_for("the monitor's report", || scrape().contains("watcher") && scrape().contains("staleness"));
    let scraped = scrape();
    promtool(&["check", "metrics"]).feed(scraped.as_bytes()).succeeds();

    let alerts = fs::read_to_string(in_tree("scripts/monitoring/alerts.yml")).unwrap();
    promtool(&["check", "rules", &in_tree("scripts/monitoring/alerts.yml")]).succeeds();
    promtool(&["test", "rules", &in_tree("scripts/monitoring/alerts.test.yml")]).succeeds();
    let dashboard = fs::read_to_string(in_tree("scripts/monitoring/dashboard.json")).unwrap();
    let panels =
        serde_json::from_str::<Value>(&dashboard.replace("$__rate_interval", "1m")).unwrap()["panels"].take();
    let targets = panels.as_array().unwrap().iter().flat_map(|panel| panel["targets"].as_array().unwrap());
    let rules: Vec<Value> = targets
        .enumerate()
        .map(|(at, target)| json!({"record": format!("query{at}"), "expr": target["expr"]}))
        .collect();
    fs::write(
        lab.path("queries.yml"),
        json!({"groups": [{"name": "dashboard", "rules": rules}]}).to_string(),
    )
    .unwrap();
    promtool(&["check", "rules", lab.path("queries.yml").to_str().unwrap()]).succeeds();

    let manual = fs::read_to_string(in_tree("docs/operations.md")).unwrap();
    let all = [alerts.as_str(), &dashboard, &manual].concat();
    for name in all
        .split(|c: char| !c.is_alphanumeric() && c != '_')
        .filter(|word| word.starts_with("tailcast_") && *word != "tailcast_")
    {
        assert!(
            scraped.contains(&format!("\n{name}{{")) || scraped.contains(&format!("TYPE {name} ")),
            "nothing exports {name}"
        );
    }
    for alert in alerts.lines().filter_map(|line| line.split("- alert: ").nth(1)) {
        assert!(manual.contains(&format!("`{alert}`")), "the manual does not say what to do about {alert}");
    }
}

#[test]
fn the_status_port_shows_without_a_credential_and_changes_nothing() {
    let lab = Lab::up("--clusters a --security tls");
    let (status, node) = (lab.open_status_port("a"), lab.node("a"));
    node.ok("stream create s");
    for path in ["/", "/metrics", "/healthz", "/readyz", "/v1/streams/s/tree"] {
        assert_eq!([http("GET", &status, path).0, http("GET", &node.server, path).0], [200, 401], "{path}");
    }
    for request in [
        "GET /v1/streams/s/access",
        "DELETE /v1/streams/s",
        "POST /v1/streams",
        "PATCH /v1/nodes/a1",
        "GET /v1/paths",
    ] {
        let (method, path) = request.split_once(' ').unwrap();
        assert!([404, 405].contains(&http(method, &status, path).0), "{request}");
    }
}

#[test]
fn a_drained_node_is_healthy_and_not_ready() {
    let lab = Lab::up("--clusters a --nodes 2 --set cache.lifetime=100ms");
    let statuses = || ["/healthz", "/readyz"].map(|path| http("GET", &lab.node("a2").server, path).0);
    assert_eq!(statuses(), [200, 200]);
    lab.node("a1").ok("node drain a2");
    assert_eq!((statuses(), lab.node("a2").metric("ready")), ([200, 503], 0.0));
}

#[test]
fn top_redraws_a_terminal_and_gives_it_back() {
    let Some(mut script) = program("script") else { return };
    let lab = Lab::up("--clusters a");
    let command =
        format!("echo $$ >pid; exec '{BINARY}' top --every 100ms --server {}", lab.node("a").server);
    let mut top =
        Process::start(script.args(["-qefc", &command, "/dev/null"]).current_dir(lab.directory.path()));
    let shows = |top: &Process, text: &str| String::from_utf8_lossy(&top.output()).contains(text);
    top.wait_until("the node", |top| shows(top, "COMMIT P99"));
    lab.node("a").ok("stream create later");
    top.wait_until("the new stream", |top| shows(top, "later"));
    lab.kill("a");
    top.wait_until("the outage", |top| shows(top, "cannot reach"));
    let pid = fs::read_to_string(lab.path("pid")).unwrap().trim().parse().unwrap();
    rustix::process::kill_process(rustix::process::Pid::from_raw(pid).unwrap(), Signal::INT).unwrap();
    assert!(top.succeeds().ends_with(b"\x1b[?1049l"));
}

//! A cluster passes on what a later release has defined, and names what it cannot serve.

use crate::harness::*;
use serde_json::{Value, json};
use std::{
    io::{BufRead, BufReader, Write},
    net::TcpListener,
    sync::{Arc, Mutex, Weak},
    thread,
    time::Duration,
};

/// Answers every request with `news`, for as long as that exists.
fn play_node(listener: TcpListener, news: Weak<Mutex<Value>>) {
    listener.set_nonblocking(true).unwrap();
    while let Some(body) = news.upgrade().map(|news| news.lock().unwrap().to_string()) {
        if let Ok((mut socket, _)) = listener.accept() {
            BufReader::new(&socket).lines().map_while(Result::ok).find(String::is_empty);
            let _ = write!(socket, "HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n{body}", body.len());
        }
        thread::sleep(Duration::from_millis(50));
    }
}

fn definition<'a>(news: &'a mut Value, name: &str) -> Option<&'a mut Value> {
    news["streams"].as_array_mut()?.iter_mut().find(|stream| stream["name"] == name)
}

fn news_of(node: &Node) -> Value {
    serde_json::from_str(&http("GET", &node.server, "/v1/news?cluster=b").1).unwrap()
}

#[test]
fn unknown_fields_and_values_are_kept_and_passed_on_and_a_bad_definition_blocks_no_other() {
    let lab = Lab::up("--clusters a,b,c");
    let [a, b, c] = ["a", "b", "c"].map(|name| lab.node(name));
    for name in ["s", "needy", "unreadable", "huge"] {
        a.ok(&format!("stream create {name} --to c --cache-bytes 2MiB"));
        a.produce(name, b"one\n");
    }
    lab.assert_same_files();
    let files = b.files();
    let news = Arc::new(Mutex::new(news_of(&a)));
    let edit = |name: &str, fields: Value| {
        let news = &mut news.lock().unwrap();
        let stream = definition(news, name).unwrap();
        stream["version"] = (stream["version"].as_u64().unwrap() + 100).into();
        stream.as_object_mut().unwrap().extend(fields.as_object().unwrap().clone());
        stream["tree"]["weights"] = json!({"b": 2});
        stream.clone()
    };
    edit("unreadable", json!({"shards": {"now": 1, "next": 2}}));
    edit("huge", json!({"shards": 1_000_000}));
    edit("needy", json!({"needs": ["tiers\u{1b}[2J"]}));
    let later =
        edit("s", json!({"tier": [1, {"cold": true}], "compression": "brotli", "copy_gaps": {"wait": 5}}));
    lab.kill("a");
    let mut listener = None;
    wait_for("the node's address", || {
        listener = TcpListener::bind(&a.server).ok();
        listener.is_some()
    });
    let played = Arc::downgrade(&news);
    thread::spawn(move || play_node(listener.unwrap(), played));

    b.await_problem("cluster a has a definition of stream unreadable that this release cannot take");
    b.await_problem("cluster a has a definition of stream huge that this release cannot take");
    for node in [&b, &c] {
        node.await_problem("which this release does not know, so it goes by the default");
        node.await_problem("stream needy: it has the feature");
        assert!(
            !node.json("status")["problems"]
                .as_array()
                .unwrap()
                .iter()
                .any(|text| text.as_str().unwrap().contains('\u{1b}'))
        );
        assert_eq!(definition(&mut news_of(node), "s").unwrap(), &later);
        assert_eq!(node.ok("consume s --no-follow --no-failover"), b"one\n");
    }
    let (status, why) = http("GET", &b.server, "/v1/streams/needy/access");
    assert!(status == 503 && why.contains("upgrade this cluster"), "{why}");
    lab.restart("c");
    assert_eq!(definition(&mut news_of(&c), "s").unwrap(), &later);
    assert!(c.files() == files, "a stream that is not served keeps its files");

    edit("needy", json!({"needs": []}));
    edit("unreadable", json!({"shards": 1}));
    edit("huge", json!({"shards": 1, "deleted": true}));
    wait_for("the problems to end", || {
        let problems = b.json("status")["problems"].to_string();
        !problems.contains("cannot take") && !problems.contains("the feature")
    });
    assert_eq!(b.ok("consume needy --no-follow --no-failover"), b"one\n");
}

//! The status page, in a real browser.

use crate::harness::*;
use axum::{Router, extract::Request, http::header};
use serde_json::Value;
use std::fs;

const HOSTILE: &str = "<img src=x onerror=alert(1)><script>document.body.remove()</script>\"'&";
const ESCAPED: &str = "&lt;img src=x onerror=alert(1)&gt;&lt;script&gt;";

/// The page's document once it has loaded, or `None` without a browser.
fn render(address: &str) -> Option<String> {
    let (mut browser, profile) = (program("chromium")?, tempfile::tempdir().unwrap());
    let flags = "--headless --disable-gpu --disable-quic --no-first-run --no-proxy-server --disable-background-networking \
                 --disable-component-update --disable-sync --dump-dom --virtual-time-budget=1500";
    browser.args(flags.split_whitespace()).arg("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.*");
    browser.args(rustix::process::geteuid().is_root().then_some("--no-sandbox"));
    browser.arg(format!("--user-data-dir={}", profile.path().display())).arg(format!("http://{address}/"));
    Some(String::from_utf8(Process::start(&mut browser).succeeds()).unwrap())
}

#[track_caller]
fn assert_only_text(page: &str) {
    let tags: Vec<&str> = page.split('<').filter_map(|tag| tag.split([' ', '>']).next()).collect();
    assert!(!tags.contains(&"img") && tags.iter().filter(|tag| **tag == "script").count() == 1, "{page}");
    assert!(page.contains(ESCAPED), "{page}");
}

#[test]
fn it_draws_a_live_tree_and_shows_a_problem_as_text() {
    let lab = Lab::up("--clusters a,b,c");
    let (name, b) = ("s".repeat(200), lab.node("b"));
    lab.node("a").ok(&format!("stream create {name} --to c"));
    lab.node("c").await_state(&name, "idle");
    wait_for("a delay to plot", || {
        lab.node("a").produce(&name, b"one\n");
        http("GET", &b.server, "/v1/history").1.contains("\"copy_p99_seconds\":0")
    });
    fs::write(&b.config, HOSTILE).unwrap();
    b.signal(rustix::process::Signal::HUP);
    b.await_problem("not reloaded");
    let Some(page) = render(&b.server) else { return };
    for text in [
        "node b1 of cluster b",
        ">source, ",
        ">relay, ",
        ">destination, ",
        " behind<",
        ">staleness ",
        ">p99 ",
        "1 problem",
        &name,
    ] {
        assert!(page.contains(text), "no {text:?} in {page}");
    }
    assert_only_text(&page);
}

/// A node refuses such names, so they come from a stand-in, which also drops the page's security policy.
#[test]
fn hostile_names_and_errors_stay_text() {
    let lab = Lab::up("--clusters alpha,beta");
    let node = lab.node("alpha");
    node.ok("stream create gamma --to beta");
    let _consumer = node.run("consume gamma --name delta");
    wait_for("the consumer", || http("GET", &node.server, "/v1/consumers").1.contains("delta"));
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let stand_in = |fails: &'static str| {
        let (server, quoted) = (node.server.clone(), Value::from(HOSTILE).to_string());
        let answer = async move |request: Request| {
            let path = if request.uri().path().ends_with("/tree") {
                "/v1/streams/gamma/tree"
            } else {
                request.uri().path()
            };
            let (body, hostile) = (http("GET", &server, path).1, &quoted[1..quoted.len() - 1]);
            let body = ["alpha", "beta", "gamma", "delta"]
                .iter()
                .fold(body, |body, name| body.replace(name, &format!("{hostile}{name}")));
            let kind = if path == "/" { "text/html" } else { "text/plain; charset=utf-8" };
            let (status, body) =
                if path.ends_with(fails) { (503, format!("{{\"error\": {quoted}}}")) } else { (200, body) };
            (axum::http::StatusCode::from_u16(status).unwrap(), [(header::CONTENT_TYPE, kind)], body)
        };
        let listener = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
        let address = listener.local_addr().unwrap().to_string();
        runtime.spawn(axum::serve(listener, Router::new().fallback(answer)).into_future());
        address
    };
    let expected = [
        ("nothing", "&amp;beta</title>".into()),
        ("/tree", format!("<p class=\"faint\">{ESCAPED}")),
        ("/status", format!("does not answer: {ESCAPED}")),
    ];
    for (fails, text) in expected {
        let Some(page) = render(&stand_in(fails)) else { return };
        assert!(page.contains(&text), "no {text:?} in {page}");
        assert_only_text(&page);
    }
}

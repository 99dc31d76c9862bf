//! A web page cannot reach an open port by pointing its site's name at the host.

use super::*;

fn status(server: &str, request: &str, headers: &str) -> u16 {
    let mut socket = connect(server, None);
    socket.write_all(format!("{request} HTTP/1.0\r\n{headers}\r\n\r\n").as_bytes()).unwrap();
    std::io::read_to_string(socket).unwrap()[9..12].parse().unwrap()
}

#[test]
fn a_request_to_another_sites_name_is_refused_until_that_is_listed() {
    let lab = Lab::up("--clusters a");
    let status_port = lab.open_status_port("a");
    let node = lab.node("a");
    node.ok("stream create s");
    let strangers = [
        "evil.example",
        "evil.example:7400",
        "localhost.evil.example",
        "127.0.0.1.evil.example",
        "localhost@evil.example",
        "\u{e9}",
    ];
    for host in strangers
        .map(|host| format!("Host: {host}"))
        .into_iter()
        .chain(["Host: localhost\r\nHost: evil.example".into()])
    {
        assert_eq!(status(&node.server, "DELETE /v1/streams/s", &host), 403, "{host}");
        assert_eq!(status(&status_port, "GET /metrics", &host), 403, "{host}");
    }
    assert_eq!(status(&node.server, "DELETE http://evil.example/v1/streams/s", "Host: localhost"), 403);
    await_entry(&node, "refusals.log", &["DELETE /v1/streams/s", "evil.example", "security.allowed_hosts"]);
    node.ok("stream show s");
    let statuses = |host: &str| {
        [&node.server, &status_port].map(|server| status(server, "GET /v1/status", &format!("Host: {host}")))
    };
    for host in [&node.server, "localhost:7400", "LOCALHOST.", "[::1]:7400", "a1"] {
        assert_eq!(statuses(host), [200; 2], "{host}");
    }
    reload(&lab, "a", "security.allowed_hosts = ['Tailcast.example', '*.internal']");
    let hosts = ["tailcast.example:80", "a1.internal", "internal", "evil.example"];
    assert_eq!(hosts.map(statuses), [[200; 2], [200; 2], [403; 2], [403; 2]]);
}

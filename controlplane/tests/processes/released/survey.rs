//! Collects the JSON and the metrics of a binary, from two clusters in which every feature that shows in them is in use.

use super::{
    gossip::Peer,
    surface::{Surface, add_fields},
};
use crate::harness::*;
use serde_json::{Value, json};
use std::{collections::BTreeMap, fs, path::Path};

/// In a path, `ID` is the id of stream `s`.
const READS: [&str; 15] = [
    "/v1/status",
    "/v1/history?last=1",
    "/v1/nodes",
    "/v1/paths",
    "/v1/topology",
    "/v1/streams",
    "/v1/streams/s",
    "/v1/streams/s/health",
    "/v1/streams/s/tree",
    "/v1/streams/s/access?id=ID",
    "/v1/consumers",
    "/v1/parts",
    "/v1/news?cluster=a&wait_ms=0",
    "/v1/news?cluster=b",
    "/v1/branch?id=ID&version=1&cluster=b&wait_ms=1000",
];
const PAGES: [&str; 4] = ["/", "/healthz", "/readyz", "/metrics"];
const OPEN_READS: [&str; 6] =
    ["/v1/status", "/v1/history", "/v1/nodes", "/v1/streams", "/v1/streams/s/tree", "/v1/consumers"];
/// They run in the lab's directory.
const COMMANDS: [&str; 16] = [
    "status --json",
    "node list --json",
    "stream list --json",
    "stream show s --json",
    "topology show --json",
    "tree s --json",
    "tree plan topology.toml --json",
    "top --once --json",
    "snapshot list s --json",
    "table s --json",
    "tail logs --list --json",
    "consume s logs --no-follow --format json",
    "dump storage/a --format json",
    "verify s --json",
    "verify --data storage/a --json",
    "certs show shop.pem --json",
];

#[derive(Default)]
pub struct Survey {
    /// By request, command or gossip key.
    pub json: BTreeMap<String, Value>,
    /// Metrics, and routes whose answers do not count.
    others: Surface,
}

impl Survey {
    pub fn of(binary: &Path) -> Self {
        let lab =
            Lab::up_with(binary, "--clusters a,b --nodes 2,1 --roles a2=reader,data_cache,metadata_cache");
        lab.give_roles("a1", "ingest writer scheduler");
        let open_port = lab.open_status_port("b");
        lab.nodes().iter().for_each(|node| node.assert_runs(binary));
        let mut survey = Self::default();
        survey.change(&lab);
        fill(&lab);
        survey.read(&lab, &open_port);
        survey.run_commands(&lab);
        survey.scrape_others(binary, &lab);
        for (key, value) in Peer::join(&lab.node("a1"), "listener", []).heard_from("a1") {
            survey.json.insert(format!("gossip {key}"), value);
        }
        survey.hear_of_a_cut(&lab);
        survey
    }

    pub fn surface(&self) -> Surface {
        let mut surface = self.others.clone();
        self.json.iter().for_each(|(name, value)| add_fields(&mut surface, &format!("{name} $"), value));
        surface
    }

    /// Sends a request that must succeed.
    #[track_caller]
    fn ask(&mut self, node: &Node, method: &str, path: &str, body: Value) -> Value {
        let id = self.json.get("POST /v1/streams").map_or("", |stream| stream["id"].as_str().unwrap());
        let body = if body.is_null() { String::new() } else { body.to_string() };
        let (status, answer) = http_with(method, &node.server, &path.replace("ID", id), &body);
        assert_eq!(status, 200, "{method} {path}: {answer}");
        let answer: Value = answer.parse().unwrap();
        self.json.entry(format!("{method} {path}")).or_insert_with(|| answer.clone());
        answer
    }

    /// The bodies are written out, since the present types would follow a change and so hide it.
    fn change(&mut self, lab: &Lab) {
        let node = lab.node("a1");
        await_calm(lab);
        let settings = json!({
            "to": ["b"], "roll_bytes": 1 << 20, "roll_age_ms": 3_600_000, "retain_bytes": 1 << 30,
            "retain_age_ms": 86_400_000, "copy_gaps": "skip", "compression": "lz4", "copy_every_ms": 1,
        });
        let stream = json!({"name": "s", "shards": 1, "cache_bytes": 4 << 20, "settings": settings});
        let id = self.ask(&node, "POST", "/v1/streams", stream)["id"].take();
        self.ask(&node, "PATCH", "/v1/streams/s", json!({"compression": "zstd", "copy_gaps": "stop"}));
        self.ask(&node, "PUT", "/v1/streams/s/companion", Value::Null);
        let progress = json!({"id": id, "positions": [{"shard": 0, "sequence": 0, "offset": 0}]});
        self.ask(&node, "PUT", "/v1/streams/s/consumers/audit", progress);
        self.ask(&node, "POST", "/v1/streams", json!({"name": "gone", "shards": 1}));
        self.ask(&node, "DELETE", "/v1/streams/gone", Value::Null);
        self.ask(&node, "PATCH", "/v1/nodes/a1", json!({"order": "serve"}));
        let servers = |cluster| lab.nodes_of(cluster).into_iter().map(|node| node.server).collect::<Vec<_>>();
        let topology = json!({
            "max_depth": 4, "max_fanout": 8, "clusters": {"a": servers("a"), "b": servers("b")},
            "links": [{"between": ["a", "b"], "cost": 2, "delay_us": 100}],
        });
        self.ask(&node, "PUT", "/v1/topology", topology);

        // Only a host with an RDMA device could grant it, so the route is asked about another stream.
        let endpoint =
            json!({"gid": "::1", "lid": 0, "queue_pair": 1, "first_packet": 0, "mtu": 3, "reads": 1});
        let request = json!({"id": id, "endpoint": endpoint}).to_string();
        let (status, answer) = http_with("POST", &node.server, "/v1/streams/gone/rdma", &request);
        self.json
            .insert(format!("POST /v1/streams/gone/rdma refused with {status}"), answer.parse().unwrap());
    }

    fn read(&mut self, lab: &Lab, open_port: &str) {
        let node = lab.node("a1");
        for path in READS {
            self.ask(&node, "GET", path, Value::Null);
        }
        let admin_pages = PAGES.map(|path| ("GET", node.server.as_str(), path));
        let open_pages = PAGES.iter().chain(&OPEN_READS).map(|path| ("status_listen GET", open_port, *path));
        for (name, server, path) in admin_pages.into_iter().chain(open_pages) {
            assert_eq!(http("GET", server, path).0, 200, "{name} {path}");
            self.others.insert(format!("{name} {path}"), "route".into());
        }
        lab.nodes().iter().for_each(|node| self.scrape(&node.server));
    }

    fn run_commands(&mut self, lab: &Lab) {
        let run = |arguments: &str| {
            Process::start(lab.node("a1").command(arguments).current_dir(lab.directory.path()))
        };
        run("certs authority authority.pem").succeeds();
        run("certs client shop.pem --authority authority.pem --name shop --consume s").succeeds();
        let values = |output: &[u8]| {
            serde_json::Deserializer::from_slice(output).into_iter().map(Result::<Value, _>::unwrap).collect()
        };
        for command in COMMANDS {
            self.json.insert(format!("tailcast {command}"), values(&run(command).succeeds()));
        }
        let mut consumer = run("consume s --no-follow --stats");
        consumer.succeeds();
        self.json.insert("tailcast consume --stats".into(), consumer.stats());
        // A config that is missing gives the same finding on every host.
        let mut doctor = run("doctor --json --config absent.toml");
        doctor.fails(1, "failed");
        self.json.insert("tailcast doctor --json".into(), values(&doctor.output()));
    }

    /// A monitor has metrics of its own, and a node with a credential has one more.
    fn scrape_others(&mut self, binary: &Path, lab: &Lab) {
        let address = lab.node("b").server.replace(":7400", ":7390");
        let mut monitor = lab.node("b").run(&format!("monitor s --listen {address}"));
        monitor.wait_for_log("monitoring stream", 1);
        self.scrape(&address);
        let secure = Lab::up_with(binary, "--clusters a --security tls");
        self.scrape(&secure.open_status_port("a"));
        let status = secure.node("a").json("status");
        self.json.insert("tailcast status --json --credential".into(), status);
    }

    /// A cluster has nothing to report of its links while they work.
    fn hear_of_a_cut(&mut self, lab: &Lab) {
        lab.does("cut a b");
        let (node, path) = (lab.node("a1"), "/v1/news?cluster=a");
        wait_for("a report of the cut", || {
            let changes: Value = http("GET", &node.server, path).1.parse().unwrap();
            let is_replanned = |stream: &Value| stream["tree"]["down"] == json!(["b"]);
            changes["reports"]["a"].is_object()
                && changes["streams"].as_array().unwrap().iter().any(is_replanned)
        });
        self.ask(&node, "GET", path, Value::Null);
    }

    /// Adds each metric with its type, and its labels.
    fn scrape(&mut self, server: &str) {
        for line in http("GET", server, "/metrics").1.lines() {
            if let Some((name, kind)) = line.strip_prefix("# TYPE ").and_then(|rest| rest.split_once(' ')) {
                self.others.insert(format!("metric {name}"), kind.into());
            } else if let Some((name, labels)) = line.split_once('{').filter(|_| !line.starts_with('#')) {
                for (label, _) in labels.split(',').filter_map(|label| label.split_once('=')) {
                    self.others.insert(format!("metric {name} {label}"), "label".into());
                }
            }
        }
    }
}

/// Writes records, a snapshot and a file, and waits until the cluster shows all that follows from them.
fn fill(lab: &Lab) {
    let (a, b) = (lab.node("a1"), lab.node("b"));
    let records = b"{\"key\": \"tea\", \"value\": \"3\"}\n{\"key\": \"AP8=\", \"value\": \"AP8=\", \"encoding\": \"base64\"}\n";
    a.run("produce s --format json").feed(records).succeeds();
    a.ok("snapshot create s");
    a.ok("stream create logs");
    fs::create_dir(lab.path("logs")).unwrap();
    fs::write(lab.path("logs/app.log"), "shipped\n").unwrap();
    a.run_on("ship logs --no-follow", &lab.path("logs")).succeeds();
    b.ok("consume s --count 2 --no-failover");
    b.await_state("s", "idle");
    wait_for("the tree to settle", || {
        let tree = a.json("tree s");
        tree["joining"] == json!({}) && tree["down"] == json!([]) && tree["health"]["b"]["state"] == "idle"
    });
    for node in lab.nodes() {
        wait_for("a second of history", || http("GET", &node.server, "/v1/history").1 != "[]");
    }
    await_calm(lab);
}

fn await_calm(lab: &Lab) {
    for node in lab.nodes() {
        wait_for("a cluster with no problems", || {
            let status = node.json("status");
            status["problems"] == json!([])
                && status["unready"].is_null()
                && status["nodes"] == lab.nodes_of(status["cluster"].as_str().unwrap()).len()
        });
    }
}

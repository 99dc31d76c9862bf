//! What nodes say of themselves in gossip, heard and said by a peer that is no node.

use super::fixtures;
use crate::harness::*;
use chitchat::{ChitchatConfig, ChitchatHandle, ChitchatId, transport::UdpTransport};
use serde_json::{Value, json};
use std::{fs, net::SocketAddr, time::Duration};
use tokio::runtime::Runtime;

const KEYS: [&str; 2] = ["node/1", "load/1"];

pub struct Peer {
    gossip: ChitchatHandle,
    runtime: Runtime,
}

impl Peer {
    /// Joins the gossip of a node of cluster `a` that has no credential, and says `values`.
    pub fn join(node: &Node, name: &str, values: impl IntoIterator<Item = (String, String)>) -> Self {
        let server: SocketAddr = node.server.parse().unwrap();
        let address = SocketAddr::new(server.ip(), server.port() - 2);
        let config = ChitchatConfig {
            chitchat_id: ChitchatId {
                node_id: name.into(),
                generation_id: 1,
                gossip_advertise_addr: address,
            },
            cluster_id: "tailcast/a".into(),
            gossip_interval: Duration::from_millis(100),
            listen_addr: address,
            seed_nodes: vec![SocketAddr::new(server.ip(), server.port() - 1).to_string()],
            failure_detector_config: Default::default(),
            marked_for_deletion_grace_period: TEST_TIMEOUT,
            catchup_callback: None,
            extra_liveness_predicate: None,
        };
        let runtime = Runtime::new().unwrap();
        let joining = chitchat::spawn_chitchat(config, values.into_iter().collect(), &UdpTransport);
        Self { gossip: runtime.block_on(joining).unwrap(), runtime }
    }

    /// The value of each key, from the latest run of the node.
    pub fn heard_from(&self, name: &str) -> Vec<(&'static str, Value)> {
        let mut heard = Vec::new();
        wait_for("the node's gossip", || {
            let chitchat = self.gossip.chitchat();
            let chitchat = self.runtime.block_on(chitchat.lock());
            let runs = chitchat.node_states().iter().filter(|(id, _)| *id.node_id == *name);
            let Some((_, state)) = runs.max_by_key(|(id, _)| id.generation_id) else { return false };
            heard = KEYS.iter().filter_map(|key| Some((*key, state.get(key)?.parse().unwrap()))).collect();
            heard.len() == KEYS.len()
        });
        heard
    }
}

#[test]
fn a_node_counts_a_peer_that_announces_itself_as_a_release_did() {
    for text in fixtures("answers.json") {
        let lab = Lab::up("--clusters a --storage directory");
        let (node, mut answers) = (lab.node("a"), text.parse::<Value>().unwrap());
        let mut announcement = answers["gossip node/1"].take();
        // It must have a name of its own and an address in this lab, and prove that it shares the storage.
        let address = node.server.replace(":7400", ":7500");
        announcement["access"]["name"] = json!("old");
        announcement["access"]["server"] = json!(address);
        announcement["access"]["loops"] = json!([address]);
        announcement["seen"] = json!([node.json("status")["instance"]]);
        let instance = announcement["access"]["instance"].as_u64().unwrap();
        fs::write(node.storage.join(format!("nodes/old@{instance:x}")), "").unwrap();
        let mut load = answers["gossip load/1"].take();
        load["requests"] = json!(77);

        let values = KEYS.map(String::from).into_iter().zip([announcement.to_string(), load.to_string()]);
        let _peer = Peer::join(&node, "old", values);
        wait_for("the peer to count", || node.json("node list")[1]["load"] == load);
        assert_eq!(node.json("node list")[1]["roles"], announcement["access"]["roles"]);
    }
}

//! Samples of the files that users write. Their parsers are the binary's, so `tailcast::parsers` has the check.

const CONFIG: &str = r#"# Zürich
cluster = "a"
listen = "127.0.0.1:7400"
loops.cores = [0]
[port]
kind = "dpdk"
device = "net_null0"
address = "127.0.0.2/24"
mtu = 9000
[cache]
size = "64MiB"
stream_quota = 4194304
lifetime = "90s"
"#;
const AGENT: &str = "socket = 'agent.sock'\n[cache]\nsize = '64MiB'\nlifetime = '1m'\n";
const TOPOLOGY: &str = r#"max_depth = 3
[clusters]
a = ['a1']
'eu.b' = ['b1:1', '[::1]:2']
[[links]]
between = ['a', 'eu.b']
cost = 7
delay = '1500us'
"#;
const JSON: &str = r#"{"key":"aw==","value":null,"encoding":"base64","shard":1}"#;
const CSV: &str = "\u{feff}key;note\r\n1;\"a \"\"b\"\"\nc\"\r\n;\r\n2;d";

pub fn samples() -> Vec<Vec<u8>> {
    let binary = [&[0u32, 1, 2].map(u32::to_le_bytes).concat()[..], b"kvv"].concat().repeat(2);
    let utf16 = AGENT.encode_utf16().flat_map(u16::to_le_bytes).collect();
    [CONFIG, AGENT, TOPOLOGY, JSON, CSV, "k=v\r\n\n=\n"]
        .map(Vec::from)
        .into_iter()
        .chain([binary, utf16])
        .collect()
}

use crate::{node::parse, schema::Config};

const SAMPLE: &str =
    "# Zürich\ncluster = \"a\"\n\n[cache]\nsize = \"64MiB\"\nstream_quota = 4194304\nlifetime = \"90s\"\n";

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let windows = SAMPLE.replace('\n', "\r\n");
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<u8>>();
    let marked = format!("\u{feff}{windows}");
    let saved = [
        SAMPLE.into(),
        SAMPLE.replace('\n', "\r").into(),
        marked.clone().into(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(&windows, u16::to_le_bytes),
        encoding_rs::WINDOWS_1252.encode(&windows).0.into(),
    ];
    for bytes in saved {
        let Config { cluster, cache, .. } = parse(&bytes).unwrap();
        let read = (cluster.as_str(), cache.bytes(), cache.stream_quota.0, cache.lifetime.as_secs());
        assert_eq!(read, ("a", 64 << 20, 4 << 20, 90));
    }
}

#[test]
fn an_address_may_be_localhost_or_lack_its_port() {
    for (text, expected) in [
        ("localhost:17670", "127.0.0.1:17670"),
        ("LocalHost", "127.0.0.1:7400"),
        ("127.0.0.2", "127.0.0.2:7400"),
        ("::1", "[::1]:7400"),
        ("[::1]:80", "[::1]:80"),
    ] {
        assert_eq!(parse(format!("listen = '{text}'").as_bytes()).unwrap().listen.to_string(), expected);
    }
}

#[test]
fn a_mistake_is_reported_with_its_line_and_key() {
    let cases: [(&[u8], &str); 11] = [
        (b"\n[cache]\nsise = 1", "line 3, key `cache.sise`: unknown field"),
        (b"[cache]\n\nsize = \"lots\"", "line 3, key `cache.size`: \"lots\" is not a size"),
        (b"[cache]\nlifetime = 60", "line 2, key `cache.lifetime`: \"60\" is not a duration"),
        (b"[loops]\npolling = \"fast\"", "line 2, key `loops.polling`: unknown variant"),
        (b"[loops]\ncores = [99999]", "line 2, key `loops.cores`: this machine has no such core"),
        (b"\ncluster = \"../a\"", "line 2, key `cluster`: \"../a\" is not a valid name"),
        (b"\n\nnode = a1", "line 3, at `node = a1`"),
        (b"\nport.mtu = 100", "line 2, key `port.mtu`"),
        (b"\nlisten = \"192.0.2.1:7400\"", "line 2, key `listen`: anyone"),
        (b"\ndata = \"z\xfcrich\"", "line 2, key `data`: the path is in an unknown code page"),
        (b"\n[copy]\ncatch_up_rate = 1", "line 3, key `copy.catch_up_rate`: use 64KiB"),
    ];
    for (text, expected) in cases {
        let mistake = parse(text).unwrap_err();
        assert!(mistake.starts_with(expected), "{mistake}");
    }
}

#[test]
fn a_switch_that_is_written_as_on_a_page_gets_a_hint_that_works() {
    for (text, hint) in [
        ("[disk]\ndisk.direct_io = false", "write the key without `disk.`"),
        ("[disk]\ndirect_io = 0", "write true or false"),
        ("[disk]\ndirect_io = 'off'", "write true or false"),
    ] {
        let mistake = parse(text.as_bytes()).unwrap_err();
        assert!(mistake.contains(hint), "{mistake}");
    }
    assert!(!parse(b"[disk]\ndirect_io = false").unwrap().disk.direct_io);
}

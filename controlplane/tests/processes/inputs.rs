//! Input is never silently changed or dropped.

use crate::harness::*;
use serde_json::Value;
use std::cell::Cell;

/// A node whose stream `s` is read as it grows.
struct Table {
    lab: Lab,
    read: Cell<usize>,
}

impl Table {
    fn new() -> Self {
        let lab = Lab::up("--clusters a");
        lab.node("a").ok("stream create s");
        Self { lab, read: Cell::new(0) }
    }

    fn produce(&self, flags: &str, input: &[u8]) -> Process {
        let mut producer = self.lab.node("a").run(&format!("produce s {flags}"));
        producer.feed(input);
        producer
    }

    /// The records since the last call, each as `KEY=VALUE`, or as its value if it has no key.
    fn news(&self) -> Vec<String> {
        let lines =
            self.lab.node("a").ok(&format!("consume s --no-follow --format json --from {}", self.read.get()));
        let record = |line: Value| match (line["key"].as_str(), line["value"].as_str().unwrap()) {
            (Some(key), value) => format!("{key}={value}"),
            (None, value) => value.into(),
        };
        let lines = serde_json::Deserializer::from_slice(&lines).into_iter();
        let records: Vec<String> = lines.map(|line| record(line.unwrap())).collect();
        self.read.set(self.read.get() + records.len());
        records
    }

    /// An empty `warning` means that there is none.
    #[track_caller]
    fn takes(&self, flags: &str, input: impl AsRef<[u8]>, records: &[&str], warning: &str) {
        let mut producer = self.produce(flags, input.as_ref());
        producer.succeeds();
        let said = producer.errors();
        assert!(said.contains(warning) && said.is_empty() == warning.is_empty(), "it said: {said}");
        assert_eq!(self.news(), records);
    }

    #[track_caller]
    fn refuses(&self, flags: &str, input: impl AsRef<[u8]>, message: &str) {
        self.produce(flags, input.as_ref()).fails(1, message);
        self.news();
    }
}

fn utf16(text: &str) -> Vec<u8> {
    text.encode_utf16().flat_map(u16::to_le_bytes).collect()
}

#[test]
fn json_documents_go_whole_with_a_key_from_a_field() {
    let table = Table::new();
    let [tea, cake] = [r#"{"id":1.50,"shop":{"name":"Café"}}"#, r#"{"shop": {"name": "b"}, "id": "x"}"#];
    let (lines, keyed) =
        (format!("{tea}\n{cake}\n"), [&*format!("1.50={tea}"), &*format!("x={cake}")].map(String::from));
    let keyed = keyed.each_ref().map(String::as_str);
    table.refuses("--format json", format!("\n{lines}"), "line 2 of standard input is not like");
    table.refuses(
        "--format json",
        r#"{"key":"k","value":{"a":1}}"#,
        "use --format documents, or --key-field",
    );
    table.takes("--format documents", &lines, &[tea, cake], "");
    table.takes("--format json --key-field id", format!("\u{feff}{tea}\r\n\r\n{cake}"), &keyed, "");
    table.takes("--key-field id", utf16(&format!("\u{feff}[\r\n {tea},\r\n {cake}\r\n]")), &keyed, "");
    table.takes("--key-field shop.name", tea, &[&format!("Café={tea}")], "");
    table.takes("--key-field id", "{\n \"id\": 7\n}\n", &["7={\n \"id\": 7\n}"], "");
    table.refuses(
        "--key-field ID",
        &lines,
        r#"has no field "ID"; add it, or choose the key among "id", "shop""#,
    );
    table.refuses("--key-field shop", &lines, "has no text or number in its field");
    table.refuses(
        "--key-field id",
        "{\n\"id\":1}\n{\"id\":2,\n\"a\" 1}",
        "line 4 of standard input is not valid JSON",
    );
    table.refuses("--format documents", format!("[{tea},"), "ends inside an array");
    table.refuses("--key-field id", b"{\"id\":\"caf\xe9\"}", "such as --encoding windows-1252");
    table.takes(
        "--key-field id --encoding windows-1252",
        b"{\"id\":\"caf\xe9\"}",
        &[r#"café={"id":"café"}"#],
        "",
    );
}

#[test]
fn csv_goes_as_people_save_it() {
    let table = Table::new();
    let rows = [r#"007={"id":"007","name":"Café \"A\""}"#, r#"8={"id":"8","name":"a,b;c\nd"}"#];
    let plain = "id,name\n007,\"Café \"\"A\"\"\"\n8,\"a,b;c\nd\"\n";
    let excel = "\u{feff}sep=;\r\nid;name;\r\n007;\"Café \"\"A\"\"\";\r\n;;\r\n8;\"a,b;c\nd\";";
    let tabs = "\u{feff}id\tname\r007\tCafé \"A\"\r8\t\"a,b;c\nd\"\r\n";
    for input in [plain.into(), excel.into(), utf16(tabs)] {
        table.takes("--key-column ID", input, &rows, "");
    }
    let legacy: Vec<u8> = plain.chars().map(|character| character as u8).collect();
    table.takes("--key-column id", &legacy, &rows, "line 2 of standard input is not in UTF-8");
    table.takes("--format csv --encoding windows-1251", b"a\n\xe9\n", &[r#"{"a":"й"}"#], "");
    table.takes("--delimiter :", "a:b,c\n1:2,3\n", &[r#"{"a":"1","b,c":"2,3"}"#], "");
    for title in ["Prices", "Prices,,"] {
        let titled = format!("{title}\r\n\r\n{plain}");
        table.refuses("--key-column id", &titled, "--header-line");
        table.refuses("--format csv", &titled, "--header-line");
        table.takes("--key-column id --header-line 3", &titled, &rows, "");
    }
    table.takes("--format csv", "a,b\n1\n", &[r#"{"a":"1"}"#], "has fewer fields than the header");
    table.takes("--format csv", "1,2\n3,4\n", &[r#"{"1":"3","2":"4"}"#], "is taken as the header");
    for (input, message) in [
        (format!("{plain}9,a,b\n"), "line 5 of standard input has 3 fields"),
        (format!("{plain}9,\"a\n10,b\n"), "line 5 of standard input opens a quote that is never closed"),
        (format!("{plain}9,\"a\" b\n"), "has text after a closing quote"),
        (format!("{plain},b\n"), r#"has nothing in its column "id""#),
        ("id,id\n1,2\n".into(), "has two columns"),
    ] {
        table.refuses("--key-column id", input, message);
    }
}

#[test]
fn input_that_is_not_what_its_format_says_is_warned_of() {
    let table = Table::new();
    table.takes(
        "--format json",
        r#"{"unit":"C","value":"21"}"#,
        &["21"],
        r#"has the field "unit", which is left out"#,
    );
    table.takes("--format json", r#"{"Key":"k","value":"v"}"#, &["v"], r#"write it as "key""#);
    table.takes("--format json", r#"{"time":"noon","value":"v"}"#, &["v"], r#"has the field "time""#);
    table.takes("--format json", r#"{"shard":3,"value":"v"}"#, &["v"], "goes to shard 0 and not 3");
    let consumed = table.lab.node("a").ok("consume s --count 1 --format json");
    table.takes("--format json", &consumed, &["21"], "");
    table.takes("", &consumed, &[str::from_utf8(&consumed).unwrap().trim()], "use --format json");
    table.takes("--key-separator :", "\u{feff}k:1\nk:2\n", &["k=1", "k=2"], "begins with a byte-order mark");
    table.takes(r"--key-separator \t", "k\t1\\t2\n", &[r"k=1\t2"], "");
    table.takes(r"--key-separator \t", "k\\t1\n", &["k=1"], "");
    table.takes("--key-separator :", "k:1\r\n\r\n \n", &["k=1\r"], "ends with a carriage return");
    table.takes("--format csv", "a, b\n1, 2\n", &[r#"{"a":"1","b":" 2"}"#], "a space after each delimiter");
    table.takes("", "a\rb\rc", &["a\rb\rc"], "carriage returns alone");
    table.takes("", "{\n}\n", &["{", "}"], "use --format documents");
    table.takes("", "\0\0\0\0\n", &["\0\0\0\0"], "use --format binary");
    table.takes("--encoding utf-16le", utf16("first\nsecond\n"), &["first", "second"], "");
    table.takes("", b"\x1f\x8b\x08\0", &["H4sIAA=="], "is compressed with gzip; pipe it through `gzip -dc`");
    table.refuses("--format csv", b"PK\x03\x04", "save it as CSV");
    table.produce("--format binary --key-field id", b"").fails(2, "use --format documents");
}

#[test]
fn a_csv_file_that_is_sent_line_by_line_gets_a_warning() {
    let table = Table::new();
    let path = table.lab.directory.path().join("rows.CSV");
    std::fs::write(&path, "id,name\n1,a\n").unwrap();
    let mut producer = Process::start(table.lab.node("a").command("produce s").arg(path));
    producer.succeeds();
    assert!(producer.errors().contains("use --format csv"), "{}", producer.errors());
    assert_eq!(table.news(), ["id,name", "1,a"]);
}

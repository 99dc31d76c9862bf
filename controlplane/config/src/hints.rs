//! What the writer of a TOML file probably meant, where the parser's own words would puzzle.

use serde::de::DeserializeOwned;
use serde_path_to_error::{Path, Segment};

/// The tables of all kinds of file.
const TABLES: [&str; 12] = [
    "membership",
    "autoscale",
    "loops",
    "port",
    "cache",
    "disk",
    "copy",
    "scheduler",
    "kafka",
    "security",
    "quotas",
    "lab",
];

/// For a line that is not TOML.
pub fn of_syntax(line: &str) -> Option<&'static str> {
    let code = line.split('#').next().unwrap_or_default();
    Some(match () {
        () if code.contains(['“', '”', '„', '‘', '’']) => "use plain quotes, as in key = \"text\"",
        () if code
            .contains(|c: char| !c.is_ascii() && c.is_whitespace() || c == '\u{200b}' || c == '\u{feff}') =>
        {
            "the line has a space of a special kind, so type it anew"
        }
        () if line.starts_with("```") => {
            "remove the lines with backticks, which only mark the text on a page"
        }
        () if line.starts_with([';', '/']) => "begin a comment with #",
        () if !code.contains('=') && code.contains(':') => "this is TOML, so write key = \"text\"",
        () => return None,
    })
}

/// Whether a file of kind `T` has the dotted key.
fn has_key<T: DeserializeOwned>(key: &str) -> bool {
    let text = format!("{key} = 0");
    let Ok(probe) = toml::Deserializer::parse(&text) else { return false };
    T::deserialize(probe).err().is_none_or(|error| !error.message().starts_with("unknown field"))
}

/// For a key that stands under a heading and belongs under none.
pub fn belongs_on_top(key: &str) -> String {
    format!("all that follows a heading in brackets belongs to it, so move `{key}` above the first heading")
}

/// For a value at `path` that the parser has refused with `message`.
pub fn of_value<T: DeserializeOwned>(path: &Path, message: &str) -> Option<String> {
    let keys = path.iter().filter_map(|part| if let Segment::Map { key } = part { Some(key) } else { None });
    let keys: Vec<&String> = keys.collect();
    if message == "missing field `clusters`" {
        return Some("list each cluster's servers under the heading [clusters]".into());
    }
    let key = keys.last()?;
    let is_plain = key.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'_');
    let is_unknown = message.starts_with("unknown field");
    if is_plain && is_unknown && keys.len() == 2 && keys[0] == *key {
        return Some(format!("under the heading [{key}], write the key without `{key}.`"));
    }
    if is_plain && keys.len() > 1 && (is_unknown || keys[0] == "clusters") && has_key::<T>(key) {
        return Some(belongs_on_top(key));
    }
    if is_unknown {
        let table = TABLES.iter().find(|table| is_plain && has_key::<T>(&format!("{table}.{key}")))?;
        return Some(format!("move `{key}` under the heading [{table}]"));
    }
    let hint = match message.strip_prefix("invalid type: ")?.rsplit_once(", expected ")? {
        (found, "a sequence") if !found.starts_with("map") => {
            "put a list in brackets, even if it has one item"
        }
        (_, "a boolean") => "write true or false without quotes",
        (found, "u16" | "u32" | "u64" | "usize") if found.starts_with("string") => {
            "write a number without quotes"
        }
        _ => return None,
    };
    Some(hint.into())
}

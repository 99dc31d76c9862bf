//! A binary's surface: the names that programs and scripts rely on. Later releases may add to it, and never take away.

use super::{command_line, config_keys};
use serde_json::Value;
use std::{collections::BTreeMap, path::Path};

/// Each name with its kind, such as `tailcast consume --count` with `option`.
pub type Surface = BTreeMap<String, String>;

/// The kind of a JSON field that had no value when it was seen. It agrees with every kind.
const UNKNOWN: &str = "null";

/// What a binary shows with no node running.
pub fn without_nodes(binary: &Path) -> Surface {
    command_line::surface(binary).into_iter().chain(config_keys::surface(binary)).collect()
}

/// Adds every field of a JSON value, by its path from `name`.
pub fn add_fields(surface: &mut Surface, name: &str, value: &Value) {
    let kind = match value {
        Value::Null => UNKNOWN,
        Value::Bool(_) => "boolean",
        Value::Number(_) => "number",
        Value::String(_) => "string",
        Value::Array(items) => {
            items.iter().for_each(|item| add_fields(surface, &format!("{name}[]"), item));
            "array"
        }
        Value::Object(fields) => {
            for (field, value) in fields {
                let is_stream_id = field.len() == 32 && field.bytes().all(|byte| byte.is_ascii_hexdigit());
                add_fields(surface, &format!("{name}.{}", if is_stream_id { "ID" } else { field }), value);
            }
            "object"
        }
    };
    if kind != UNKNOWN || !surface.contains_key(name) {
        surface.insert(name.into(), kind.into());
    }
}

pub fn text(surface: &Surface) -> String {
    surface.iter().map(|(name, kind)| format!("{name}: {kind}\n")).collect()
}

pub fn parse(text: &str) -> Surface {
    text.lines()
        .map(|line| line.rsplit_once(": ").unwrap())
        .map(|(name, kind)| (name.into(), kind.into()))
        .collect()
}

fn losses(released: &Surface, present: &Surface) -> Vec<String> {
    let loss = |(name, was): (&String, &String)| match present.get(name) {
        None => Some(format!("{name} is gone")),
        Some(is) if is == was || is == UNKNOWN || was == UNKNOWN => None,
        Some(is) => Some(format!("{name} was {was} and is {is}")),
    };
    released.iter().filter_map(loss).collect()
}

#[track_caller]
pub fn assert_kept(released: &Surface, present: &Surface) {
    assert!(!released.is_empty());
    let losses = losses(released, present);
    assert!(losses.is_empty(), "a released name must stay as it is:\n{}", losses.join("\n"));
}

#[test]
fn a_field_may_be_added_but_not_removed_or_given_another_kind() {
    let of = |text: &str| {
        let mut surface = Surface::new();
        add_fields(&mut surface, "x", &text.parse().unwrap());
        surface
    };
    let released = of(r#"{"a": [{"b": 1}], "c": 2, "d": null}"#);
    assert!(losses(&released, &of(r#"{"a": [{"b": 3, "new": 4}], "c": null, "d": "text"}"#)).is_empty());
    assert_eq!(
        losses(&released, &of(r#"{"a": [{}], "c": "2", "d": null}"#)),
        ["x.a[].b is gone", "x.c was number and is string"]
    );
}

//! The text of a TOML file however it was saved, and mistakes reported by line and key.

use crate::{hints, units::printable};
use anyhow::{Context, anyhow, ensure};
use encoding_rs::{UTF_8, UTF_16BE, UTF_16LE};
use serde::de::DeserializeOwned;
use std::{collections::BTreeMap, fs::File, io::Read, path::Path};
use toml::de::{DeTable, DeValue};

pub const MAX_CONFIG_MIB: u64 = 4;

/// `what` is the kind of file, for messages.
pub fn load<T>(
    path: &Path,
    what: &str,
    max_mib: u64,
    parse: impl FnOnce(&[u8]) -> Result<T, String>,
) -> anyhow::Result<T> {
    let mut bytes = Vec::new();
    let len = File::open(path).and_then(|file| file.take((max_mib << 20) + 1).read_to_end(&mut bytes));
    let len = len.with_context(|| format!("cannot read the {what} {}", path.display()))?;
    ensure!(len as u64 <= max_mib << 20, "{} is over {max_mib} MiB; name a {what} file", path.display());
    parse(&bytes).map_err(|mistake| anyhow!("{}, {mistake}", path.display()))
}

fn with_hint(mistake: String, hint: Option<&str>) -> String {
    printable(&hint.map_or(mistake.clone(), |hint| format!("{mistake}; {hint}")))
}

pub struct Document(String);

impl Document {
    /// Bytes of a legacy code page become U+FFFD, which is harmless in a comment and refused in a value.
    pub fn decode(bytes: &[u8]) -> Self {
        // A byte-order mark overrides this guess. TOML begins with an ASCII character.
        let encoding = match bytes {
            [0, ..] => UTF_16BE,
            [_, 0, ..] => UTF_16LE,
            _ => UTF_8,
        };
        let text = encoding.decode(bytes).0;
        Self(text.trim_end_matches('\x1a').replace("\r\n", "\n").replace('\r', "\n"))
    }

    fn line(&self, at: usize) -> usize {
        self.0.bytes().take(at).filter(|byte| *byte == b'\n').count() + 1
    }

    pub fn deserialize<T: DeserializeOwned>(&self) -> Result<T, String> {
        let line = |error: &toml::de::Error| self.line(error.span().map_or(0, |span| span.start));
        let document = toml::Deserializer::parse(&self.0).map_err(|error| {
            let text = self.0.lines().nth(line(&error) - 1).unwrap_or_default().trim();
            let shown: String = text.chars().take(80).filter(|c| !c.is_control()).collect();
            let mistake = format!("line {}, at `{shown}`: {}", line(&error), error.message());
            with_hint(mistake, hints::of_syntax(text))
        })?;
        serde_path_to_error::deserialize(document).map_err(|error| {
            let message = error.inner().message();
            let mistake = format!("line {}, key `{}`: {message}", line(error.inner()), error.path());
            with_hint(mistake, hints::of_value::<T>(error.path(), message).as_deref())
        })
    }

    /// Every value, by its dotted key.
    pub fn keys(&self) -> BTreeMap<String, toml::Value> {
        let mut keys = BTreeMap::new();
        let mut open = Vec::from_iter(self.0.parse::<toml::Table>().unwrap_or_default());
        while let Some((key, value)) = open.pop() {
            match value {
                toml::Value::Table(table) => {
                    open.extend(table.into_iter().map(|(inner, value)| (format!("{key}.{inner}"), value)))
                }
                value => drop(keys.insert(key, value)),
            }
        }
        keys
    }

    /// Reports a mistake at a dotted `key`, or at its table if the key is absent.
    pub fn blame(&self, key: &str, mistake: &str) -> String {
        let document = DeTable::parse(&self.0).ok().map(|document| DeValue::Table(document.into_inner()));
        let mut value = document.as_ref();
        let mut at = 0;
        for part in key.split('.') {
            let found = match value {
                Some(DeValue::Table(table)) => {
                    table.get_key_value(part).map(|(name, value)| (name.span(), value))
                }
                Some(DeValue::Array(items)) => {
                    part.parse().ok().and_then(|at: usize| items.get(at)).map(|item| (item.span(), item))
                }
                _ => None,
            };
            let Some((span, found)) = found else { break };
            value = Some(found.get_ref());
            at = span.start;
        }
        printable(&format!("line {}, key `{key}`: {mistake}", self.line(at)))
    }
}

//! The `timestamp` and the `headers` of a line of JSON, as `consume` writes them and as people do.

use super::{record::Header, source::quoted};
use anyhow::{Context, Result, anyhow, bail, ensure};
use base64::{Engine, engine::general_purpose::STANDARD};
use serde::{
    Deserialize, Deserializer,
    de::{MapAccess, Visitor},
};
use serde_json::value::RawValue;
use std::{
    fmt,
    time::{Duration, SystemTime, UNIX_EPOCH},
};
use tailcast_proto::attributes::MAX_HEADER_NAME_BYTES;

const TIMESTAMP_FORMS: &str =
    r#"write it like "2026-01-31T12:00:00Z", with its time zone, or as whole milliseconds since 1970"#;
const HEADER_FORMS: &str = r#"write them like {"trace": "4bf9"} or [{"name": "trace", "value": "4bf9"}]"#;
const NANOS_PER_MILLI: i128 = 1_000_000;

pub(super) fn timestamp(json: &RawValue) -> Result<SystemTime> {
    let text = serde_json::from_str::<String>(json.get()).unwrap_or_else(|_| json.get().into());
    let Some(nanos) = nanos_since_1970(text.trim()) else {
        bail!("has the timestamp {}, which is not a time; {TIMESTAMP_FORMS}", quoted(&text))
    };
    let Ok(nanos) = u64::try_from(nanos) else {
        bail!(
            "has the timestamp {}, which is not in the years 1970 to 2553; give a number in milliseconds, or put it in a header",
            quoted(&text)
        )
    };
    Ok(UNIX_EPOCH + Duration::from_nanos(nanos))
}

fn nanos_since_1970(text: &str) -> Option<i128> {
    // What `consume` writes takes the quicker parser, which knows no time zones.
    if let Ok(time) = humantime::parse_rfc3339(text) {
        return time.duration_since(UNIX_EPOCH).ok()?.as_nanos().try_into().ok();
    }
    match text.parse::<f64>() {
        // Every millisecond in range is exact as a float. A fraction suggests seconds.
        Ok(millis) => (millis.fract() == 0.0).then(|| (millis as i128).saturating_mul(NANOS_PER_MILLI)),
        Err(_) => Some(text.parse::<jiff::Timestamp>().ok()?.as_nanosecond()),
    }
}

/// Whether a number of milliseconds would, as seconds, be a date from 2001 to 2286.
pub(super) fn looks_like_seconds(json: &RawValue) -> bool {
    json.get().trim_matches('"').parse::<f64>().is_ok_and(|number| (1e9..1e10).contains(&number))
}

pub(super) fn headers(json: &RawValue) -> Result<Vec<Header>> {
    if let Ok(Fields(fields)) = serde_json::from_str(json.get()) {
        return fields.into_iter().map(|(name, value)| header(name, value)).collect();
    }
    let list: Vec<&RawValue> = serde_json::from_str(json.get())
        .map_err(|_| anyhow!("has headers that are neither an object nor a list; {HEADER_FORMS}"))?;
    list.into_iter().map(listed_header).collect()
}

/// An element of a list: an object, or a pair of a name and a value.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Listed<'a> {
    /// Kafka's tools say `key`.
    #[serde(alias = "key")]
    name: String,
    #[serde(borrow)]
    value: &'a RawValue,
    #[serde(default)]
    encoding: Option<Encoding>,
}

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Encoding {
    Base64,
}

fn listed_header(json: &RawValue) -> Result<Header> {
    let Ok(Listed { name, value, encoding }) = serde_json::from_str(json.get()) else {
        bail!("has {} among its headers, which is not a name and a value; {HEADER_FORMS}", quoted(json.get()))
    };
    let mut header = header(name, value)?;
    if let (Some(Encoding::Base64), Some(value)) = (encoding, &mut header.value) {
        *value = STANDARD.decode(&value).ok().with_context(|| {
            let name = quoted(&header.name);
            format!("has the header {name}, whose value is not base64; correct it, or leave out its encoding")
        })?;
    }
    Ok(header)
}

/// A number or a truth value is taken as it is written.
fn header(name: String, value: &RawValue) -> Result<Header> {
    ensure!(
        name.len() <= MAX_HEADER_NAME_BYTES,
        "has a header whose name is over {MAX_HEADER_NAME_BYTES} bytes; shorten it"
    );
    let text = match value.get().as_bytes().first() {
        Some(b'"' | b'n' | b'{' | b'[') => serde_json::from_str(value.get()).ok().with_context(|| {
            format!("has the header {}, whose value is not text; give it a string, or null", quoted(&name))
        })?,
        _ => Some(value.get().to_owned()),
    };
    Ok(Header { name, value: text.map(String::into_bytes) })
}

/// An object's fields in their order and with their repeats, which a map would lose.
struct Fields<'a>(Vec<(String, &'a RawValue)>);

impl<'a> Deserialize<'a> for Fields<'a> {
    fn deserialize<D: Deserializer<'a>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self(Vec::new()))
    }
}

impl<'a> Visitor<'a> for Fields<'a> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<M: MapAccess<'a>>(mut self, mut map: M) -> Result<Self, M::Error> {
        while let Some(field) = map.next_entry()? {
            self.0.push(field);
        }
        Ok(self)
    }
}

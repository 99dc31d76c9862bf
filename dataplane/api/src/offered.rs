//! Definitions from another cluster, of which one that cannot be read does not spoil the others.

use crate::Definition;
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::Value;
use tailcast_proto::{Name, StreamId};

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(untagged)]
pub enum Offered {
    Readable(Box<Definition>),
    /// It is never sent.
    #[serde(skip)]
    Unreadable(Unreadable),
}

/// As much as can be told of a definition that this release cannot take.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Unreadable {
    pub id: Option<StreamId>,
    pub name: Option<Name>,
    pub is_deleted: bool,
    pub why: String,
}

impl From<Definition> for Offered {
    fn from(stream: Definition) -> Self {
        Self::Readable(Box::new(stream))
    }
}

impl<'de> Deserialize<'de> for Offered {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let value = Value::deserialize(from)?;
        let unreadable = |error: serde_json::Error| {
            Self::Unreadable(Unreadable {
                id: StreamId::deserialize(&value["id"]).ok(),
                name: Name::deserialize(&value["name"]).ok(),
                is_deleted: value["deleted"] == true,
                why: error.to_string(),
            })
        };
        Ok(Definition::deserialize(&value).map_or_else(unreadable, Self::from))
    }
}

/// Leaves out those that cannot be read.
pub(crate) fn readable<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<Definition>, D::Error> {
    let readable = |offered| if let Offered::Readable(stream) = offered { Some(*stream) } else { None };
    Ok(Vec::<Offered>::deserialize(from)?.into_iter().filter_map(readable).collect())
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    #[test]
    fn what_a_later_release_adds_comes_out_as_it_went_in_and_one_bad_definition_spoils_no_other() {
        let later = json!({
            "id": StreamId(1), "name": "s", "version": 1, "generation": 0, "edited_ms": 1, "created_ms": 1,
            "source": "a", "shards": 1, "to": [], "roll_bytes": 1, "roll_age_ms": 1, "cache_bytes": null,
            "retain_bytes": null, "retain_age_ms": null, "copy_every_ms": 0, "min_copies": 1, "deleted": false,
            "has_companion": false, "is_companion": false,
            "tree": {"parents": {}, "joining": {}, "down": [], "problems": [], "weights": {"b": 2}},
            "copy_gaps": {"wait": 5}, "compression": "brotli", "needs": ["tiers"], "tier": [1, {"cold": true}],
        });
        let mut forged = later.clone();
        forged["local"] = json!({"incarnation": 7});
        let offered = json!([{"name": "bad", "id": 5}, forged, 3]);
        let all: Vec<Offered> = serde_json::from_str(&offered.to_string()).unwrap();
        assert!(matches!(&all[0], Offered::Unreadable(bad) if bad.name.is_some() && bad.id.is_none()));
        let [stream] = &readable(offered).unwrap()[..] else { panic!("one is readable") };
        assert_eq!(serde_json::to_value(stream).unwrap(), later);
        assert_eq!(
            stream.not_understood().unwrap(),
            r#"the feature "tiers", the copy_gaps {"wait":5}, the compression "brotli""#
        );
    }
}

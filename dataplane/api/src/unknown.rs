//! What a later release has put into a definition. It is kept and passed on as it came.

use serde::{Deserialize, Deserializer, Serialize, de::DeserializeOwned};
use serde_json::{Map, Value};

/// Fields that this release does not know.
pub type UnknownFields = Map<String, Value>;

/// A definition and a tree are stored and sent with other fields beside theirs, so no release gives them these.
const BESIDE_DEFINITION: [&str; 6] =
    ["format", "local", "cache_quota_bytes", "shard_status", "health", "problem"];
const BESIDE_TREE: [&str; 5] = ["stream", "version", "source", "to", "health"];

pub(crate) fn of_definition<'de, D: Deserializer<'de>>(from: D) -> Result<UnknownFields, D::Error> {
    without(&BESIDE_DEFINITION, from)
}

pub(crate) fn of_tree<'de, D: Deserializer<'de>>(from: D) -> Result<UnknownFields, D::Error> {
    without(&BESIDE_TREE, from)
}

fn without<'de, D: Deserializer<'de>>(names: &[&str], from: D) -> Result<UnknownFields, D::Error> {
    let mut fields = UnknownFields::deserialize(from)?;
    fields.retain(|name, _| !names.contains(&name.as_str()));
    Ok(fields)
}

/// A setting to which a later release may add values.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(untagged)]
pub enum Choice<T> {
    Known(T),
    Unknown(Value),
}

impl<T: Copy + Default> Choice<T> {
    /// The default stands in for a value that is not known.
    pub fn get(&self) -> T {
        if let Self::Known(known) = self { *known } else { T::default() }
    }

    pub fn unknown(&self) -> Option<&Value> {
        if let Self::Unknown(value) = self { Some(value) } else { None }
    }

    /// `None` leaves it as it is.
    pub fn set(&mut self, new: Option<T>) {
        if let Some(new) = new {
            *self = Self::Known(new);
        }
    }
}

impl<T: Default> Default for Choice<T> {
    fn default() -> Self {
        Self::Known(T::default())
    }
}

impl<'de, T: Serialize + DeserializeOwned> Deserialize<'de> for Choice<T> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let value = Value::deserialize(from)?;
        // `T` may take any word for its default.
        let is_exact = |known: &T| serde_json::to_value(known).is_ok_and(|written| written == value);
        Ok(T::deserialize(&value).ok().filter(is_exact).map_or(Self::Unknown(value), Self::Known))
    }
}

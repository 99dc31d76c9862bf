//! Names that become paths.

use crate::{Mark, Offset, Sequence, Time};
use serde::{Deserialize, Serialize};
use std::{fmt, str::FromStr};

const MAX_NAME_BYTES: usize = 200;

/// The name of a stream, cluster or node. It is safe in a path, a URL and a metric label.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Name(String);

/// Text that is not a [`Name`].
#[derive(Clone, Debug, thiserror::Error)]
#[error(
    "{0:?} is not a valid name: use 1 to {MAX_NAME_BYTES} ASCII letters, digits, '_', '-' and '.', \
     and do not start with '-' or '.'"
)]
pub struct BadName(String);

impl Name {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl TryFrom<String> for Name {
    type Error = BadName;

    fn try_from(text: String) -> Result<Self, BadName> {
        let plain = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte));
        if plain && (1..=MAX_NAME_BYTES).contains(&text.len()) && !text.starts_with(['-', '.']) {
            Ok(Self(text))
        } else {
            Err(BadName(text))
        }
    }
}

impl FromStr for Name {
    type Err = BadName;

    fn from_str(text: &str) -> Result<Self, BadName> {
        text.to_owned().try_into()
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}

/// The name of a shard's file. It begins with the offset, so names sort in order whatever the clock did.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct FileName {
    pub start: Mark,
    pub created: Time,
}

impl FileName {
    pub fn parse(text: &str) -> Option<Self> {
        let mut numbers = text.strip_suffix(".log")?.split('-').map(|part| part.parse().ok());
        let start = Mark { offset: Offset(numbers.next()??), sequence: Sequence(numbers.next()??) };
        let name = Self { start, created: Time(numbers.next()??) };
        (start.offset <= Offset::MAX && name.to_string() == text).then_some(name)
    }
}

impl fmt::Display for FileName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:020}-{:020}-{}.log", self.start.offset.0, self.start.sequence.0, self.created.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_that_are_unsafe_as_paths_are_refused() {
        for bad in ["", ".", "..", "../x", "a/b", "a\\b", "a b", "-rf", "a\0", "é", &"x".repeat(201)] {
            assert!(bad.parse::<Name>().is_err(), "{bad:?}");
        }
        assert!("Orders.v2_eu-1".parse::<Name>().is_ok());
    }

    #[test]
    fn file_names_sort_by_offset_when_the_clock_steps_back() {
        let name = |offset, time| FileName {
            start: Mark { offset: Offset(offset), sequence: Sequence(1) },
            created: Time(time),
        };
        assert!(name(9, 500).to_string() < name(10, 20).to_string());
        assert_eq!(FileName::parse(&name(9, 500).to_string()), Some(name(9, 500)));
        assert_eq!(FileName::parse("9-1-500.log"), None);
    }
}

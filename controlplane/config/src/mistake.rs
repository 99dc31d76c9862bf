//! What a rule says of a config that breaks it.

/// A dotted key, and what is wrong with it.
pub type Mistake = (&'static str, String);

pub fn require(holds: bool, key: &'static str, mistake: impl Into<String>) -> Result<(), Mistake> {
    if holds { Ok(()) } else { Err((key, mistake.into())) }
}

//! The advice that a program follows through the library, and a user of the `tailcast` command with a flag.

use std::{borrow::Cow, fmt, sync::OnceLock};

/// Something that the reader of an error or a warning can do about it.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs, reason = "the wording below says what each is")]
pub enum Remedy<'a> {
    SkipGaps,
    /// Go on from the first of the records that a fork has replaced.
    Rewind {
        shard: u32,
        sequence: u64,
    },
    /// A sequence to start from looks like this time, in seconds since 1970.
    StartAtTime {
        seconds: u64,
    },
    RequireCopies,
    ReadByNetwork,
    ReadByAnyPath,
    SnapshotWithGaps {
        stream: &'a str,
    },
    ListFiles {
        stream: &'a str,
    },
    ForceSnapshot,
    ForceEmptySnapshot,
}

static COMMAND_WORDS: OnceLock<fn(Remedy<'_>) -> String> = OnceLock::new();

/// Makes this process a command, which words the remedies itself.
pub fn word_remedies(words: fn(Remedy<'_>) -> String) {
    COMMAND_WORDS.get_or_init(|| words);
}

pub(crate) fn is_command() -> bool {
    COMMAND_WORDS.get().is_some()
}

impl fmt::Display for Remedy<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(words) = COMMAND_WORDS.get() {
            return f.write_str(&words(*self));
        }
        match self {
            Self::SkipGaps => f.write_str("set the option to skip gaps"),
            Self::Rewind { shard, sequence } => {
                write!(f, "set the option to rewind, or start shard {shard} at record {sequence}")
            }
            Self::StartAtTime { .. } => f.write_str("start at a time and not at a sequence"),
            Self::RequireCopies => f.write_str("raise the stream's minimum of copies"),
            Self::ReadByNetwork => f.write_str("read by the network"),
            Self::ReadByAnyPath => f.write_str("read by another path"),
            Self::SnapshotWithGaps { .. } => f.write_str("publish a snapshot of a table that skips gaps"),
            Self::ListFiles { .. } => f.write_str("give its path in the shipped directory"),
            Self::ForceSnapshot => f.write_str("force a snapshot with `tailcast snapshot`"),
            Self::ForceEmptySnapshot => f.write_str("force the snapshot with `tailcast snapshot`"),
        }
    }
}

/// A node words its advice for the command. A program gets it with the commands' names alone, and without any clause
/// that speaks of a flag by itself.
pub(crate) fn for_this_process(text: &str) -> Cow<'_, str> {
    const FLAG: &str = " --";
    if is_command() || !text.contains(FLAG) {
        return text.into();
    }
    let parts = text.split('`').map(|part| match part.split_once(FLAG) {
        Some((command, _)) if command.starts_with("tailcast ") => command,
        _ => part,
    });
    let text = parts.collect::<Vec<_>>().join("`");
    let clauses = text.split("; ").enumerate().filter_map(|(index, clause)| match clause.split_once(FLAG) {
        None => Some(clause),
        Some(_) if clause.contains("--credential") => Some("give the client one"),
        Some((before, _)) => {
            before.rsplit_once(", ").map(|(kept, _)| kept).or((index == 0).then_some(clause))
        }
    });
    clauses.collect::<Vec<_>>().join("; ").into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_nodes_advice_keeps_its_cause_and_its_commands_and_loses_its_flags() {
        for (given, expected) in [
            (
                "not copied; add it with `tailcast stream update s --to b` in a",
                "not copied; add it with `tailcast stream update s` in a",
            ),
            (
                "no right; get `tailcast certs client F --name n`, or the same with --admin",
                "no right; get `tailcast certs client F`",
            ),
            (
                "it needs a credential; give one with --credential or X",
                "it needs a credential; give the client one",
            ),
            ("it is old; use --force", "it is old"),
        ] {
            assert_eq!(for_this_process(given), expected);
        }
    }
}

//! Warns of a start that lies ahead of its shard. It is waited for, which looks like an idle stream.

use super::cursor::{Cursor, Skip};
use crate::{read::Fetcher, remedy::Remedy};
use std::{
    ops::Range,
    time::{Duration, SystemTime},
};
use tailcast_proto::Sequence;

/// A start that is less far ahead may be due to a difference of clocks.
const CLOCK_SLACK: Duration = Duration::from_secs(2);
/// The years 2001 to 2286, in seconds since 1970.
const UNIX_TIMES: Range<u64> = 1_000_000_000..10_000_000_000;

/// It warns of the first such shard only.
pub(super) fn warn(fetcher: &Fetcher, cursors: &[Cursor]) {
    if let Some(text) = cursors.iter().find_map(|cursor| describe(fetcher, cursor)) {
        tracing::warn!(
            "{text}; to begin elsewhere, choose another start, and remove any checkpoint that has saved this one"
        );
    }
}

fn describe(fetcher: &Fetcher, cursor: &Cursor) -> Option<String> {
    let (shard, _, skip) = cursor.place();
    let name = &fetcher.access().stream.name;
    match skip {
        Skip::Before(Sequence(wanted)) => {
            let head =
                fetcher.head(shard).map(|head| head.latest.sequence.0).filter(|head| *head < wanted)?;
            let seconds = [wanted, wanted / 1000].into_iter().find(|seconds| UNIX_TIMES.contains(seconds));
            let hint =
                seconds.map(|seconds| format!(" (if that is a time, {})", Remedy::StartAtTime { seconds }));
            Some(format!(
                "the head of shard {} of stream {name} is at record {head}, so nothing comes until record {wanted}{}",
                shard.0,
                hint.unwrap_or_default()
            ))
        }
        Skip::OlderThan(time) => {
            let ahead = SystemTime::from(time).duration_since(SystemTime::now()).ok();
            let seconds = ahead.filter(|ahead| *ahead > CLOCK_SLACK)?.as_secs();
            Some(format!(
                "the start in stream {name} is {seconds} s in the future, so nothing comes until then"
            ))
        }
        _ => None,
    }
}

//! New definitions, and what a user's settings change in one.

use anyhow::{Result, ensure};
use tailcast_api::{Choice, CopyGaps, Definition, NewStream, Settings};
use tailcast_proto::{Name, StreamId, batch::Compression, limits::MAX_MIN_COPIES};

const DEFAULT_ROLL_BYTES: u64 = 64 << 20;
const COMPANION_ROLL_BYTES: u64 = 4 << 20;
const DEFAULT_ROLL_AGE_MS: u64 = 3_600_000;

/// With the default settings.
pub fn first(id: StreamId, new: &NewStream, source: &Name, created_ms: u64) -> Definition {
    Definition {
        id,
        name: new.name.clone(),
        version: 1,
        generation: 0,
        edited_ms: created_ms,
        created_ms,
        source: source.clone(),
        shards: new.shards,
        to: Vec::new(),
        tree: Default::default(),
        roll_bytes: DEFAULT_ROLL_BYTES,
        roll_age_ms: DEFAULT_ROLL_AGE_MS,
        cache_bytes: new.cache_bytes,
        retain_bytes: None,
        retain_age_ms: None,
        copy_gaps: Choice::Known(CopyGaps::Stop),
        compression: Choice::Known(Compression::None),
        copy_every_ms: 0,
        min_copies: 1,
        has_companion: false,
        is_companion: false,
        deleted: false,
        needs: Vec::new(),
        unknown: Default::default(),
        local: Default::default(),
    }
}

pub fn companion_of(stream: &Definition) -> Definition {
    Definition {
        id: stream.companion_id(),
        version: 1,
        roll_bytes: COMPANION_ROLL_BYTES,
        roll_age_ms: DEFAULT_ROLL_AGE_MS,
        cache_bytes: None,
        retain_bytes: None,
        retain_age_ms: None,
        // A snapshot is whole or is not used, so a copy that has missed some loses nothing.
        copy_gaps: Choice::Known(CopyGaps::Skip),
        is_companion: true,
        local: Default::default(),
        ..stream.clone()
    }
}

/// Applies all but the destinations, which need a new tree.
pub fn apply(stream: &mut Definition, settings: &Settings) -> Result<()> {
    stream.roll_bytes = settings.roll_bytes.unwrap_or(stream.roll_bytes);
    stream.roll_age_ms = settings.roll_age_ms.unwrap_or(stream.roll_age_ms);
    let limit = |new: Option<u64>, old| new.map_or(old, |new| (new > 0).then_some(new));
    stream.retain_bytes = limit(settings.retain_bytes, stream.retain_bytes);
    stream.retain_age_ms = limit(settings.retain_age_ms, stream.retain_age_ms);
    stream.copy_gaps.set(settings.copy_gaps);
    stream.compression.set(settings.compression);
    stream.copy_every_ms = settings.copy_every_ms.unwrap_or(stream.copy_every_ms);
    ensure!(
        stream.copy_every_ms <= 1000,
        "a copy that is polled less than once a second would count as stale; use 1s or less"
    );
    stream.min_copies = settings.min_copies.unwrap_or(stream.min_copies);
    let copies = stream.min_copies;
    ensure!((1..=MAX_MIN_COPIES).contains(&copies), "`--min-copies` is 1 to {MAX_MIN_COPIES}, not {copies}");
    let clusters = 1 + stream.to.iter().filter(|cluster| **cluster != stream.source).count();
    ensure!(
        copies as usize <= clusters,
        "each record would need {copies} copies, but the source and the destinations are only {clusters}; name more \
         clusters in `--to`, or lower `--min-copies`"
    );
    crate::catalog::check(stream)
}

/// Fails if the stream could not have these settings.
pub fn check_settings(stream: &Definition, settings: &Settings) -> Result<()> {
    let to = settings.to.iter().flatten().cloned().collect::<std::collections::BTreeSet<_>>();
    let to = if settings.to.is_some() { Vec::from_iter(to) } else { stream.to.clone() };
    apply(&mut Definition { to, ..stream.clone() }, settings)
}

/// Fails unless `cluster` may change the stream.
pub fn check_source(stream: &Definition, cluster: &Name) -> Result<()> {
    let Definition { name, source, .. } = stream;
    let remedy = match stream.holders().len() {
        1 => format!("start a node of cluster {source} with an empty data directory, and ask that"),
        _ => format!("run `tailcast stream promote {name} --force` in a cluster that has a copy"),
    };
    ensure!(
        source == cluster,
        "only its source can change stream {name}; ask a server of cluster {source}, or if that is lost, {remedy}"
    );
    Ok(())
}

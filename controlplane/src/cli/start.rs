//! Where to begin reading, as people write it.

use jiff::{Timestamp, Zoned, civil, tz::TimeZone};
use std::time::SystemTime;
use tailcast_client::Start;
use tailcast_config::units::parse_duration;

const REMEDY: &str = "use start, end, a sequence, -10 for the last ten records, a time such as 2026-01-31T12:00:00Z, \
                      or an age such as 10m";

#[derive(Clone)]
pub struct Position {
    pub start: Start,
    /// The time, if its zone was not given.
    pub assumed: Option<Zoned>,
}

pub fn parse(text: &str) -> Result<Position, &'static str> {
    let text = text.trim();
    let start = match text.to_ascii_lowercase().as_str() {
        "start" | "earliest" | "beginning" | "oldest" | "first" | "all" => Some(Start::Oldest),
        "end" | "latest" | "newest" | "new" | "now" => Some(Start::End),
        "last" => Some(Start::Last(1)),
        _ => counted(text).or_else(|| exact_time(text).map(Start::Time)),
    };
    if let Some(start) = start {
        return Ok(Position { start, assumed: None });
    }
    let time = local_time(text).ok_or(REMEDY)?;
    Ok(Position { start: Start::Time(time.timestamp().into()), assumed: Some(time) })
}

fn counted(text: &str) -> Option<Start> {
    match text.strip_prefix('-') {
        Some(count) => count.parse().ok().map(Start::Last),
        None => text.parse().ok().map(Start::Sequence),
    }
}

fn exact_time(text: &str) -> Option<SystemTime> {
    let stamp = if let Some(millis) = text.strip_prefix("s@") {
        Timestamp::from_millisecond(millis.parse().ok()?).ok()
    } else if let Some(seconds) = text.strip_prefix('@') {
        Timestamp::from_second(seconds.parse().ok()?).ok()
    } else {
        text.strip_suffix(" UTC").map_or(text.into(), |time| format!("{time}Z")).parse().ok()
    };
    let age = text.strip_prefix('-').or(text.strip_suffix(" ago")).unwrap_or(text);
    stamp.map(SystemTime::from).or_else(|| SystemTime::now().checked_sub(parse_duration(age).ok()?))
}

/// A date, a date with a time, or a time of today.
fn local_time(text: &str) -> Option<Zoned> {
    if let Ok(zoned) = text.parse() {
        return Some(zoned);
    }
    let zone = TimeZone::system();
    let today = || {
        Some(Timestamp::now().to_zoned(zone.clone()).date().to_datetime(text.parse::<civil::Time>().ok()?))
    };
    text.parse::<civil::DateTime>().ok().or_else(today)?.to_zoned(zone).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_with_its_zone_is_the_same_however_it_is_written() {
        let noon = Start::Time(SystemTime::UNIX_EPOCH + std::time::Duration::from_secs(1_769_860_800));
        for text in [
            "2026-01-31T12:00:00Z",
            "2026-01-31 13:00+01:00",
            "2026-01-31 12:00 UTC",
            "@1769860800",
            "s@1769860800000",
        ] {
            let position = parse(text).unwrap();
            assert!(position.start == noon && position.assumed.is_none(), "{text}");
        }
        for text in ["", "-", "@", "01/02/2026", "2026-13-01", "-1.5", "--no-follow"] {
            assert!(parse(text).is_err(), "{text}");
        }
    }
}

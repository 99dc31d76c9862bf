//! Sizes and durations as people write them, for flags and config alike.

use std::time::Duration;

pub fn parse_size(text: &str) -> Result<u64, String> {
    let size = text.trim().parse::<bytesize::ByteSize>();
    size.map(|size| size.0)
        .map_err(|_| format!("{text:?} is not a size; write it like 64KiB, 512MiB or 2GiB"))
}

pub fn parse_duration(text: &str) -> Result<Duration, String> {
    humantime::parse_duration(text)
        .map_err(|_| format!("{text:?} is not a duration; write it like 100ms, 90s or 2h"))
}

pub fn size(bytes: u64) -> String {
    bytesize::ByteSize(bytes).display().iec().to_string()
}

pub fn milliseconds(ms: Option<u64>) -> String {
    match ms {
        None => "unknown".into(),
        Some(ms @ ..10_000) => format!("{ms} ms"),
        Some(ms) => humantime::format_duration(Duration::from_secs(ms / 1000)).to_string(),
    }
}

/// Since 1970, by this host's clock.
pub fn now_ms() -> u64 {
    std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64
}

/// An enum's name, as in JSON.
pub fn word(value: &impl serde::Serialize) -> String {
    serde_json::to_string(value).unwrap_or_default().replace('"', "")
}

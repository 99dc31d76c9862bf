//! The log, on standard error. The journal keeps the time itself, and is told each line's priority.

use std::{env, fmt, io};
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::{
    filter::Targets,
    fmt::{FmtContext, FormatEvent, FormatFields, format::Writer},
    layer::SubscriberExt,
    registry::LookupSpan,
    util::SubscriberInitExt,
};

/// The variable is inherited, so it counts only if it names our standard error.
fn is_journal() -> bool {
    let named = |stat: rustix::fs::Stat| format!("{}:{}", stat.st_dev, stat.st_ino);
    rustix::fs::fstat(io::stderr()).is_ok_and(|stat| env::var("JOURNAL_STREAM") == Ok(named(stat)))
}

/// What a line of this level begins with.
pub fn prefix(level: Level) -> &'static str {
    match level {
        _ if !is_journal() => "",
        Level::ERROR => "<3>",
        Level::WARN => "<4>",
        Level::INFO => "<6>",
        _ => "<7>",
    }
}

struct Journal;

impl<S: Subscriber + for<'a> LookupSpan<'a>, N: for<'a> FormatFields<'a> + 'static> FormatEvent<S, N>
    for Journal
{
    fn format_event(
        &self,
        context: &FmtContext<'_, S, N>,
        mut out: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        let mut text = String::new();
        context.format_fields(Writer::new(&mut text), event)?;
        text.lines().try_for_each(|line| writeln!(out, "{}{line}", prefix(*event.metadata().level())))
    }
}

pub fn start(is_verbose: bool) {
    let ours = Targets::new().with_target("tailcast", if is_verbose { Level::DEBUG } else { Level::INFO });
    let log = tracing_subscriber::fmt()
        .with_ansi(false)
        .with_writer(io::stderr)
        .with_target(false)
        .with_max_level(Level::DEBUG)
        .log_internal_errors(false);
    if is_journal() {
        log.event_format(Journal).finish().with(ours).init()
    } else {
        log.finish().with(ours).init()
    }
}

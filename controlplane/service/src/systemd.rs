//! What a node and an agent tell systemd. Without it, none of this does anything.

use sd_notify::NotifyState;
use std::convert::Infallible;

/// Chances to feed the watchdog before it bites.
const FEEDS_PER_PERIOD: u32 = 4;

fn notify(states: &[NotifyState<'_>]) {
    if let Err(error) = sd_notify::notify(states) {
        tracing::warn!("cannot notify systemd: {error}");
    }
}

/// `status` is what `systemctl status` shows. A newline would end it and begin another message.
pub fn ready(status: &str) {
    notify(&[NotifyState::Ready, NotifyState::Status(&status.replace('\n', " "))]);
}

pub fn reloading() {
    notify(&[NotifyState::Reloading]);
}

pub fn stopping() {
    notify(&[NotifyState::Stopping, NotifyState::Status("stopping")]);
}

/// Feeds the watchdog each time that `advances` has seen every pinned loop take a turn.
pub async fn feed_watchdog<F: Future<Output = bool>>(advances: impl Fn() -> F) -> Infallible {
    let Some(period) = sd_notify::watchdog_enabled() else { return std::future::pending().await };
    let mut ticks = tokio::time::interval(period / FEEDS_PER_PERIOD);
    ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    loop {
        ticks.tick().await;
        match tokio::time::timeout(period / FEEDS_PER_PERIOD, advances()).await {
            Ok(true) => notify(&[NotifyState::Watchdog]),
            _ => tracing::error!("a loop does not advance, so the watchdog is not fed"),
        }
    }
}

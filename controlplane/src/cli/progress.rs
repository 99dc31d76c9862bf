//! Progress bars. They are drawn on standard error if that is a terminal, and leave nothing behind.

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressStyle};
use std::io::{self, IsTerminal};

fn bar(total: Option<u64>, is_wanted: bool, with_total: &str, without: &str) -> ProgressBar {
    let target = if is_wanted { ProgressDrawTarget::stderr_with_hz(5) } else { ProgressDrawTarget::hidden() };
    let style = ProgressStyle::with_template(if total.is_some() { with_total } else { without })
        .expect("a valid template");
    ProgressBar::with_draw_target(total, target).with_style(style).with_finish(ProgressFinish::AndClear)
}

pub fn bytes(total: Option<u64>, is_wanted: bool) -> ProgressBar {
    bar(
        total,
        is_wanted,
        "{wide_bar} {binary_bytes} of {binary_total_bytes}, {eta} left",
        "{spinner} {binary_bytes} at {binary_bytes_per_sec}",
    )
}

pub fn count(total: Option<u64>, is_wanted: bool, what: &'static str) -> ProgressBar {
    bar(
        total,
        is_wanted,
        "{wide_bar} {human_pos} of {human_len} {msg}, {eta} left",
        "{spinner} {human_pos} {msg}",
    )
    .with_message(what)
}

/// Whether a bar would not get in the way of the command's output.
pub fn is_output_elsewhere() -> bool {
    !io::stdout().is_terminal()
}

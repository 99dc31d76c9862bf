//! The `tailcast` binary: the command line, and the control plane of a node.
//!
//! The control plane decides which streams a node holds and where they come from. It never touches a record.

mod agent;
mod cli;
mod config;
mod node;
mod ports;
mod process;
mod units;

use std::{
    io::{self, Write},
    process::ExitCode,
};
use tracing::Level;
use tracing_subscriber::{filter::Targets, layer::SubscriberExt, util::SubscriberInitExt};

fn main() -> ExitCode {
    let arguments = cli::parse();
    let ours =
        Targets::new().with_target("tailcast", if arguments.verbose { Level::DEBUG } else { Level::INFO });
    tracing_subscriber::fmt()
        .with_ansi(false)
        .with_writer(io::stderr)
        .with_target(false)
        .with_max_level(Level::DEBUG)
        .log_internal_errors(false)
        .finish()
        .with(ours)
        .init();
    match cli::run(arguments) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if error.is::<cli::OutputClosed>() => ExitCode::SUCCESS,
        Err(error) => {
            let _ = writeln!(io::stderr(), "tailcast: {error:#}");
            ExitCode::FAILURE
        }
    }
}

//! The `tailcast` binary: the command line, and the control plane of a node.
//!
//! The control plane decides which streams a node holds and where they come from. It never touches a record.

mod agent;
mod cli;
mod config;
mod doctor;
mod exposition;
mod host;
mod json_file;
mod keys;
mod logging;
mod node;
#[cfg(any(test, feature = "fuzzing"))]
pub mod parsers;
mod ports;
mod process;
mod systemd;
mod units;

use std::{
    io::{self, Write},
    process::ExitCode,
};

#[doc(hidden)]
pub fn main() -> ExitCode {
    let arguments = cli::parse();
    logging::start(arguments.verbose);
    match cli::run(arguments) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if error.is::<cli::OutputClosed>() => ExitCode::SUCCESS,
        Err(error) => {
            let _ = writeln!(io::stderr(), "{}tailcast: {error:#}", logging::prefix(tracing::Level::ERROR));
            ExitCode::FAILURE
        }
    }
}

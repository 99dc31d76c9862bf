//! The `tailcast` binary: the command line, the checks and preparation of a host, and the start of the host agent.
//!
//! It must not know how a node works. It starts one through `tailcast-node`, and talks to running nodes through the
//! admin API and the client library, as any other program would.

mod agent;
mod cli;
mod doctor;
mod host;
mod logging;
#[cfg(any(test, feature = "fuzzing"))]
pub mod parsers;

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
        Err(error) if error.is::<tailcast_records::stdout::OutputClosed>() => ExitCode::SUCCESS,
        Err(error) => {
            // It may quote a file or a peer.
            for line in format!("tailcast: {error:#}").lines().map(tailcast_config::units::printable) {
                let _ = writeln!(io::stderr(), "{}{line}", logging::prefix(tracing::Level::ERROR));
            }
            ExitCode::FAILURE
        }
    }
}

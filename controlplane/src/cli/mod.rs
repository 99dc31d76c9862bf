//! The command line. Data goes to standard output and everything else to standard error.

mod agent;
mod arguments;
mod certs;
mod change;
mod checkpoint;
mod consume;
mod doctor;
mod drawing;
mod files;
mod group;
mod group_member;
mod habits;
mod host;
mod input;
mod layout;
mod losses;
mod manual;
mod monitor;
mod node;
mod offline;
mod output;
mod produce;
mod progress;
mod promote;
mod reading;
mod remedies;
mod repair;
mod revoke;
mod rollout;
mod runtime;
mod serve;
mod signals;
mod snapshot;
mod start;
mod status;
mod stream;
mod top;
mod topology;
mod tree;
mod verify;

use anyhow::Result;
use arguments::{Arguments, Command};
use clap::{FromArgMatches, error::ErrorKind, parser::ValueSource};
use runtime::runtime;
use std::sync::Arc;
use tailcast_api::AdminClient;
use tailcast_trust::CredentialFile;

/// Exits after a mistake, or after printing help.
pub fn parse() -> Arguments {
    let matches = habits::accept(manual::command()).try_get_matches().unwrap_or_else(|error| {
        habits::hint(error, &habits::accept(manual::command()), std::env::args_os()).exit()
    });
    if matches.subcommand_name() == Some("serve")
        && matches.value_source("credential") == Some(ValueSource::CommandLine)
    {
        let text = "--credential is for clients; give a node its own with `credential` in its config";
        manual::command().error(ErrorKind::ArgumentConflict, text).exit();
    }
    let arguments = Arguments::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    if let Command::Produce(produce) = &arguments.command
        && let Err(text) = produce.layout.layout()
    {
        clap::Error::raw(ErrorKind::ArgumentConflict, format!("{text}\n")).exit();
    }
    arguments
}

pub fn run(arguments: Arguments) -> Result<()> {
    tailcast_client::internal::word_remedies(remedies::words);
    let result = dispatch(arguments);
    reading::report_position();
    result
}

fn dispatch(Arguments { command, server, credential, .. }: Arguments) -> Result<()> {
    let admin = || -> Result<AdminClient> {
        let file = credential.as_deref().map(CredentialFile::open).transpose().map_err(anyhow::Error::msg)?;
        Ok(AdminClient::new(&server)?.with_credential(file.map(Arc::new)))
    };
    match command {
        Command::Serve(serve) => serve::run(serve),
        Command::Stream(command) => runtime()?.block_on(stream::run(&admin()?, command)),
        Command::Node(command) => runtime()?.block_on(node::run(&admin()?, command)),
        Command::Tree(arguments) => runtime()?.block_on(tree::run(&admin()?, arguments)),
        Command::Topology(command) => runtime()?.block_on(topology::run(&admin()?, command)),
        Command::Agent(agent) => agent::run(&admin()?, agent),
        Command::Produce(produce) => produce::run(&admin()?, produce),
        Command::Consume(consume) => consume::run(&admin()?, consume),
        Command::Group(command) => runtime()?.block_on(group::run(&admin()?, command)),
        Command::Snapshot(command) => snapshot::run(&admin()?, command),
        Command::Table(table) => snapshot::table(&admin()?, table),
        Command::Ship(ship) => files::ship(&admin()?, ship),
        Command::Tail(tail) => files::tail(&admin()?, tail),
        Command::Verify(verify) => verify::run(&admin()?, verify),
        Command::Certs(command) => certs::run(admin, command),
        Command::Repair(repair) => repair::run(&admin()?, repair),
        Command::Monitor(monitor) => monitor::run(&admin()?, monitor),
        Command::Top(top) => runtime()?.block_on(top::run(&admin()?, top)),
        Command::Doctor(doctor) => runtime()?.block_on(doctor::run(doctor)),
        Command::Host(command) => host::run(command),
        Command::Rollout(rollout) => runtime()?.block_on(rollout::run(&admin()?, rollout)),
        Command::Dump(dump) => offline::dump(dump),
        Command::Completions { shell } => manual::completions(shell),
        Command::Man { into } => manual::man(into.as_deref()),
        Command::Status(format) => runtime()?.block_on(status::run(&admin()?, format)),
    }
}

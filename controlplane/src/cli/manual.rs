//! `tailcast completions` and `tailcast man`, and the examples in `--help`.

use super::arguments::Arguments;
use anyhow::{Context, Result};
use clap::{Command, CommandFactory};
use clap_complete::Shell;
use std::{
    io::{self, Write},
    path::Path,
};
use tailcast_records::stdout;

/// The name of a command, and its examples.
const EXAMPLES: [(&str, &[&str]); 26] = [
    (
        "",
        &[
            "tailcast serve",
            "tailcast stream create orders",
            "echo hello | tailcast produce orders",
            "tailcast consume orders --no-follow",
        ],
    ),
    (
        "serve",
        &[
            "tailcast serve --data /var/lib/tailcast",
            "tailcast serve --config node.toml",
            "tailcast serve --kafka 127.0.0.1:9092",
        ],
    ),
    ("agent", &["tailcast agent --server 192.0.2.20:7400"]),
    (
        "stream",
        &[
            "tailcast stream create orders --shards 8 --to eu,us --retain-age 7d",
            "tailcast stream update orders --retain-bytes 10GiB --compression zstd",
        ],
    ),
    ("node", &["tailcast node list", "tailcast node drain b2", "tailcast node remove b3"]),
    ("tree", &["tailcast tree orders", "tailcast tree plan topology.toml --source eu --down us"]),
    ("topology", &["tailcast topology show", "tailcast topology set topology.toml"]),
    (
        "produce",
        &[
            "tailcast produce orders orders.txt --print-acks",
            "echo tea=3.20 | tailcast produce prices --key-separator =",
            "tailcast produce orders orders.jsonl --key-field id",
            "tailcast produce prices prices.csv --key-column product",
        ],
    ),
    (
        "consume",
        &[
            "tailcast consume orders --from 10m --format json",
            "tailcast consume orders --from -10 --no-follow",
            "tailcast consume orders --checkpoint orders.checkpoint",
            "tailcast consume orders --group billing",
            "tailcast consume orders --no-follow --format binary | tailcast produce copy --format binary",
        ],
    ),
    (
        "group",
        &[
            "tailcast group list",
            "tailcast group show billing",
            "tailcast group reset billing --to 1h --dry-run",
            "tailcast group move billing --from eu --server 192.0.2.20:7400",
            "tailcast group delete billing",
        ],
    ),
    (
        "snapshot",
        &[
            "tailcast snapshot create prices",
            "tailcast snapshot create prices --keep 1 --dry-run",
            "tailcast snapshot publish prices prices.jsonl --shard 0 --at 1200",
        ],
    ),
    ("table", &["tailcast table prices"]),
    ("ship", &["tailcast ship logs /var/log/app"]),
    ("tail", &["tailcast tail logs app.log", "tailcast tail logs --into copy", "tailcast tail logs --list"]),
    ("verify", &["tailcast verify orders", "tailcast verify --data /var/lib/tailcast"]),
    ("repair", &["tailcast repair /var/lib/tailcast --server 192.0.2.20:7400"]),
    ("monitor", &["tailcast monitor orders --via net"]),
    ("dump", &["tailcast dump /var/lib/tailcast --stream orders --format json"]),
    (
        "certs",
        &[
            "tailcast certs authority authority.pem",
            "tailcast certs node b1.pem --authority authority.pem --cluster b --node b1",
            "tailcast certs client shop.pem --authority authority.pem --name shop --produce orders --consume prices",
            "tailcast certs revoke --client shop --authority authority.pem",
            "tailcast certs revoked",
            "tailcast certs password shop.pem",
            "tailcast certs show shop.pem",
        ],
    ),
    ("status", &["tailcast status --json"]),
    ("top", &["tailcast top", "tailcast top --json"]),
    ("doctor", &["tailcast doctor", "tailcast doctor --config node.toml --json"]),
    ("host", &["tailcast host prepare --config node.toml --dry-run", "tailcast host undo"]),
    (
        "rollout",
        &["tailcast rollout --dry-run", "tailcast rollout -- ssh {host} sudo systemctl restart tailcast"],
    ),
    ("completions", &["tailcast completions bash > /etc/bash_completion.d/tailcast"]),
    ("man", &["tailcast man | man -l -", "tailcast man --into /usr/local/share/man/man1"]),
];

/// The command line, with its examples. A command within a command has those of them that are its own.
pub fn command() -> Command {
    let help = |examples: Vec<&str>| format!("Examples:\n  {}", examples.join("\n  "));
    let describe = |command: Command, examples: &[&str]| {
        command.after_help(help(examples.into())).mut_subcommands(|inner| {
            let own: Vec<&str> = examples
                .iter()
                .copied()
                .filter(|example| example.split(' ').nth(2) == Some(inner.get_name()))
                .collect();
            if own.is_empty() { inner } else { inner.after_help(help(own)) }
        })
    };
    Arguments::command().after_help(help(EXAMPLES[0].1.into())).mut_subcommands(|command| {
        match EXAMPLES.iter().find(|(name, _)| *name == command.get_name()) {
            Some((_, examples)) => describe(command, examples),
            None => command,
        }
    })
}

pub fn completions(shell: Shell) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command(), "tailcast", &mut script);
    io::stdout().write_all(&script).map_err(stdout::failed)
}

pub fn man(into: Option<&Path>) -> Result<()> {
    let Some(directory) = into else {
        return clap_mangen::Man::new(command()).render(&mut io::stdout()).map_err(stdout::failed);
    };
    let written =
        std::fs::create_dir_all(directory).and_then(|()| clap_mangen::generate_to(command(), directory));
    written.with_context(|| format!("cannot write to {}", directory.display()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_command_has_examples_and_every_example_parses() {
        assert!(command().get_subcommands().all(|command| command.get_after_help().is_some()));
        let parts = EXAMPLES
            .iter()
            .flat_map(|(_, examples)| examples.iter())
            .flat_map(|example| example.split(['|', '>']));
        for line in parts.map(str::trim).filter(|part| part.starts_with("tailcast")) {
            command().try_get_matches_from(line.split(' ')).unwrap_or_else(|error| panic!("{line}: {error}"));
        }
    }
}

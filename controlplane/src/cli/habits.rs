//! The words of Kafka's and NATS's tools. One that means the same as ours works, and another gets a hint.

use clap::{
    Arg, Command,
    builder::StyledStr,
    error::{ContextKind, ContextValue, Error, ErrorKind},
};
use std::ffi::OsString;

/// A command by its path, and its other names.
const COMMANDS: [(&str, &[&str]); 13] = [
    ("stream", &["streams", "topic", "topics"]),
    ("stream create", &["add", "new"]),
    ("stream list", &["ls"]),
    ("stream show", &["describe", "info"]),
    ("stream update", &["alter", "edit"]),
    ("stream delete", &["rm", "remove", "del"]),
    ("produce", &["pub", "publish"]),
    ("consume", &["sub", "subscribe"]),
    ("group", &["groups", "consumer-groups"]),
    ("group list", &["ls"]),
    ("group show", &["describe", "info"]),
    ("node list", &["ls"]),
    ("snapshot list", &["ls"]),
];

/// A flag of any command, and its other names.
const FLAGS: [(&str, &[&str]); 6] = [
    ("server", &["bootstrap-server", "broker-list", "brokers"]),
    ("shards", &["partitions"]),
    ("shard", &["partition"]),
    ("from", &["offset", "since", "start-sequence"]),
    ("count", &["max-messages"]),
    ("retain-age", &["max-age"]),
];

/// The commands in which a hint applies (all, if there are none), the words that get it, and the hint.
const HINTS: [(&[&str], &str, &str); 33] = [
    (
        &[],
        "--topic -t --stream --subject --subjects",
        "name the stream without a flag, as in `tailcast consume orders`",
    ),
    (&[], "-b -s --zookeeper --context", "name a node with --server HOST:PORT"),
    (
        &[],
        "--creds --user --password --nkey --tlscert --command-config --consumer.config --producer.config",
        "give a credential with --credential FILE",
    ),
    (&["", "stream"], "--list -L ls list report", "use `tailcast stream list`"),
    (&["", "stream"], "--create create add", "use `tailcast stream create NAME`"),
    (&["", "stream"], "--describe describe info state", "use `tailcast stream show NAME`"),
    (&["", "stream"], "--alter alter", "use `tailcast stream update --help` to see what can be changed"),
    (&["", "stream"], "--delete delete rm", "use `tailcast stream delete NAME`"),
    (&["", "stream"], "-C view get read cat", "use `tailcast consume NAME`"),
    (&["", "stream"], "-P send write", "use `tailcast produce NAME`"),
    (
        &["stream"],
        "--dry-run",
        "`tailcast tree NAME` shows how far each cluster is; `update` and `delete` have --dry-run",
    ),
    (&["stream"], "purge", "to drop old records, use `tailcast stream update NAME --retain-age DURATION`"),
    (&[""], "server broker start run", "`tailcast serve` runs a node, and `tailcast status` shows one"),
    (&[""], "cluster brokers nodes", "use `tailcast node list`"),
    (
        &[""],
        "consumer consumers lag",
        "`tailcast top` shows the lag of each group, and of each consumer that has a --name",
    ),
    (
        &["group"],
        "--list --describe --delete --reset-offsets",
        "use `tailcast group list`, `show`, `delete` or `reset`",
    ),
    (
        &["group"],
        "--to-earliest --to-latest --to-offset --to-datetime",
        "use --to start, --to end, --to SEQUENCE or --to TIME",
    ),
    (&[""], "kv", "`tailcast table NAME` gives the newest value of each key"),
    (
        &["stream"],
        "--replication-factor --replicas -r --mirror",
        "a stream is copied to the clusters that --to names",
    ),
    (
        &["stream"],
        "--config --add-config --retention --max-bytes --max-msgs --storage",
        "each shard keeps what --retain-age and --retain-bytes say; --help lists the other settings",
    ),
    (
        &["stream"],
        "--partitions --shards -p",
        "`stream create --shards N` sets the number of shards, which cannot change later",
    ),
    (&["consume"], "-G -g --durable --queue", "to resume and to share the work, use --group GROUP"),
    (&["consume", "tail"], "-o --start --reset-offsets --to-datetime", "say where to begin with --from"),
    (&["consume", "tail"], "--new --to-latest", "use --from end"),
    (&["consume"], "--last -n --tail", "use --from -10 for the last ten records of each shard"),
    (&["consume"], "-c", "use --count N"),
    (&["consume", "tail"], "-e --timeout-ms", "--no-follow stops at the present end"),
    (&["tail"], "-f -F --follow", "it follows unless you say --no-follow"),
    (
        &["consume"],
        "-J -f -K --json --property --formatter",
        "--format json shows each record's key, shard, sequence and time",
    ),
    (&["consume", "produce"], "-p", "use --shard N"),
    (
        &["produce"],
        "-K -k --key --property",
        "give keys with --key-separator TEXT, --key-field NAME or --key-column NAME",
    ),
    (
        &["produce"],
        "-z --compression --compression-codec",
        "compression is a setting of the stream: `tailcast stream update NAME --compression zstd`",
    ),
    (
        &["produce"],
        "--acks --request-required-acks --sync",
        "it always waits until every record is durable; --print-acks shows each",
    ),
];

/// Adds the other names. They stay out of the help, which teaches one word for each thing.
pub fn accept(command: Command) -> Command {
    accept_within(command, "")
}

fn accept_within(command: Command, path: &str) -> Command {
    let names = |table: &[(&str, &'static [&'static str])], ours: &str| {
        table.iter().find(|(name, _)| *name == ours).map_or(&[][..], |(_, others)| *others)
    };
    let flag = |flag: Arg| {
        let others = names(&FLAGS, flag.get_long().unwrap_or_default());
        flag.aliases(others)
    };
    command.aliases(names(&COMMANDS, path)).mut_args(flag).mut_subcommands(|inner| {
        let path = format!("{path} {}", inner.get_name());
        accept_within(inner, path.trim_start())
    })
}

/// Adds our word to an error about someone else's. `arguments` are the process's own.
pub fn hint(mut error: Error, root: &Command, arguments: impl Iterator<Item = OsString>) -> Error {
    let arguments: Vec<OsString> = arguments.skip(1).collect();
    let refused = error.get(ContextKind::InvalidSubcommand).or(error.get(ContextKind::InvalidArg));
    let refused = refused.map(ToString::to_string).unwrap_or_default();
    let command = (arguments.iter().take_while(|word| **word != *refused))
        .find_map(|word| root.find_subcommand(word))
        .map_or("", Command::get_name);
    let hints = |word: &str| {
        let applies = |(commands, words, _): &&(&[&str], &str, &str)| {
            (commands.is_empty() || commands.contains(&command))
                && words.split(' ').any(|theirs| theirs == word)
        };
        HINTS.iter().find(applies).map(|(.., hint)| *hint)
    };
    let mut tips: Vec<&str> = match error.kind() {
        // Only the first mistake is reported, and a line from another tool has several.
        ErrorKind::UnknownArgument => {
            let words = arguments.iter().filter_map(|word| word.to_str()?.split('=').next());
            let later =
                words.skip_while(|word| *word != refused).skip(1).filter(|word| word.starts_with('-'));
            let later = later.filter(|word| !matches!(*word, "--partitions" | "--shards"));
            [refused.as_str()].into_iter().chain(later).filter_map(hints).collect()
        }
        ErrorKind::InvalidSubcommand => hints(&refused).into_iter().collect(),
        ErrorKind::MissingRequiredArgument if command == "tail" => {
            vec!["`tail` is for shipped files; to follow a stream's records, use `tailcast consume NAME`"]
        }
        _ => Vec::new(),
    };
    tips.dedup();
    if !tips.is_empty() {
        // Clap's own guesses go by spelling, and would lead elsewhere.
        error.remove(ContextKind::SuggestedArg);
        error.remove(ContextKind::SuggestedSubcommand);
        error.insert(
            ContextKind::Suggested,
            ContextValue::StyledStrs(tips.into_iter().map(StyledStr::from).collect()),
        );
    }
    error
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cli::manual;

    fn has_flag(command: &Command, flag: &str) -> bool {
        command.get_arguments().any(|argument| argument.get_long() == Some(flag))
            || command.get_subcommands().any(|inner| has_flag(inner, flag))
    }

    #[test]
    fn every_word_that_a_hint_teaches_exists() {
        let root = manual::command();
        for (.., hint) in HINTS {
            let flags = hint.split([' ', '`', ',', ';']).filter_map(|word| word.strip_prefix("--"));
            flags.filter(|flag| *flag != "help").for_each(|flag| assert!(has_flag(&root, flag), "{hint}"));
            for line in hint.split('`').filter(|part| part.starts_with("tailcast ")) {
                let line = line.replace("DURATION", "1h");
                if let Err(error) = root.clone().try_get_matches_from(line.split(' ')) {
                    assert!(!error.use_stderr(), "{line}: {error}");
                }
            }
        }
    }
}

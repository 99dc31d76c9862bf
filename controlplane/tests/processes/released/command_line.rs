//! Finds a binary's commands, flags and arguments in its help.

use super::surface::Surface;
use crate::harness::*;
use std::path::Path;

pub fn surface(binary: &Path) -> Surface {
    let mut surface = Surface::new();
    add_command(&mut surface, binary, "");
    surface
}

/// `words` lead to the command, each after a space.
fn add_command(surface: &mut Surface, binary: &Path, words: &str) {
    let help = String::from_utf8(Process::start(&mut tailcast_at(binary, &format!("{words} -h"))).succeeds())
        .unwrap();
    let command = format!("tailcast{words}");
    surface.insert(command.clone(), "command".into());
    for (position, entry) in entries(&help, "Arguments:").iter().enumerate() {
        add_value(surface, &format!("{command} argument {}", position + 1), "argument", entry);
    }
    for entry in entries(&help, "Options:") {
        let syntax = entry.split("  ").next().unwrap();
        let kind = if syntax.contains('<') { "option" } else { "switch" };
        for flag in syntax.split([' ', ',']).filter(|word| word.starts_with('-')) {
            add_value(surface, &format!("{command} {flag}"), kind, &entry);
        }
    }
    for entry in entries(&help, "Commands:") {
        match entry.split(' ').next().unwrap() {
            "help" => {}
            inner => add_command(surface, binary, &format!("{words} {inner}")),
        }
    }
}

/// Adds a flag or an argument, with the words that it takes and the variable that stands in for it.
fn add_value(surface: &mut Surface, name: &str, kind: &str, entry: &str) {
    surface.insert(name.into(), kind.into());
    let note = |label: &str| Some(entry.split_once(label)?.1.split_once(']')?.0);
    for word in note("[possible values: ").into_iter().flat_map(|words| words.split(", ")) {
        surface.insert(format!("{name} {word}"), "value".into());
    }
    if let Some((variable, _)) = note("[env: ").and_then(|setting| setting.split_once('=')) {
        surface.insert(format!("{name} ${variable}"), "variable".into());
    }
}

/// The entries under a heading, each on one line. The lines that continue an entry are indented further.
fn entries(help: &str, heading: &str) -> Vec<String> {
    const CONTINUED: &str = "        ";
    let section = help.lines().skip_while(|line| *line != heading).skip(1);
    let mut entries = Vec::<String>::new();
    for line in section.take_while(|line| line.is_empty() || line.starts_with(' ')) {
        match entries.last_mut() {
            Some(entry) if line.is_empty() || line.starts_with(CONTINUED) => *entry += line,
            _ => entries.push(line.trim().into()),
        }
    }
    entries
}

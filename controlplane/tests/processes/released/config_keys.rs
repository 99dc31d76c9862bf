//! Finds the keys of a binary's config files, and the words that they take. It offers an unknown word in each place,
//! and the error lists those that are known.

use super::surface::Surface;
use crate::harness::*;
use std::{fs, path::Path};
use tempfile::NamedTempFile;

/// It sorts after every real key, so the mistake that is reported is the one on trial.
const UNKNOWN: &str = "zzz";

pub fn surface(binary: &Path) -> Surface {
    let mut surface = Surface::new();
    for (file, command) in [
        ("node config", "serve --check --config"),
        ("agent config", "agent --config"),
        ("topology", "tree plan"),
    ] {
        let reader = Reader { binary, command };
        for key in reader.expected("") {
            reader.add_key(&mut surface, &format!("{file} {key}"), &|value| format!("{key} = {value}"));
        }
    }
    surface
}

/// A command that reads a kind of file.
struct Reader<'a> {
    binary: &'a Path,
    command: &'a str,
}

impl Reader<'_> {
    /// `line` sets the key to a value.
    fn add_key(&self, surface: &mut Surface, name: &str, line: &dyn Fn(&str) -> String) {
        surface.insert(name.into(), "key".into());
        for word in self.expected(&line(&format!("'{UNKNOWN}_word'"))) {
            surface.insert(format!("{name} = {word}"), "value".into());
        }
        for (open, close) in [("{", "}"), ("[{", "}]")] {
            let inner_line = |key: &str, value: &str| line(&format!("{open} {key} = {value} {close}"));
            for key in self.expected_keys(&inner_line(&format!("{UNKNOWN}_key"), "1")) {
                self.add_key(surface, &format!("{name}.{key}"), &|value| inner_line(&key, value));
            }
        }
    }

    /// The words that may stand where `line` has an unknown one, or the file's own keys if it is empty.
    fn expected(&self, line: &str) -> Vec<String> {
        let mistake =
            if line.is_empty() { format!("field `{UNKNOWN}`") } else { format!("variant `{UNKNOWN}_word`") };
        self.listed_after(line, &mistake)
    }

    fn expected_keys(&self, line: &str) -> Vec<String> {
        self.listed_after(line, &format!("field `{UNKNOWN}_key`"))
    }

    fn listed_after(&self, line: &str, mistake: &str) -> Vec<String> {
        let file = NamedTempFile::new().unwrap();
        // With its last key the file is always refused, so the command never gets to work.
        fs::write(&file, format!("{line}\n{UNKNOWN} = 1\n")).unwrap();
        let output = tailcast_at(self.binary, self.command).arg(file.path()).output().unwrap();
        assert_eq!(output.status.code(), Some(1), "{} with {line}", self.command);
        let errors = String::from_utf8(output.stderr).unwrap();
        let list = errors.split_once(&format!("unknown {mistake}, expected ")).map_or("", |(_, list)| list);
        list.split('`').skip(1).step_by(2).map(String::from).collect()
    }
}

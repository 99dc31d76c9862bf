//! A lint that fails if the modules of any crate below a directory import each other in a cycle.
//!
//! A module depends on the module that defines each item it names, whatever re-exports lie between. Declaring a module,
//! re-exporting an item and `#[cfg(test)]` code make no dependency. A folder counts as one module among its siblings.
//!
//! It reads source text and knows no types, so it does not see a call to a method that another file implements. It
//! must not depend on the product's crates, so that it builds in seconds.

mod graph;
mod modules;
mod scan;
#[cfg(test)]
mod tests;

use modules::Modules;
use std::{
    env, fs, io,
    path::{Path, PathBuf},
    process::ExitCode,
};

fn main() -> ExitCode {
    let top = env::args_os().nth(1).map_or(".".into(), PathBuf::from);
    match cycles_below(&top) {
        Ok(cycles) if cycles.is_empty() => return ExitCode::SUCCESS,
        Ok(cycles) => {
            cycles.iter().for_each(|cycle| eprintln!("{cycle}"));
            eprintln!("Move what both sides need into a module that imports neither.");
        }
        Err(error) => eprintln!("cannot look for import cycles: {error}"),
    }
    ExitCode::FAILURE
}

fn cycles_below(top: &Path) -> io::Result<Vec<String>> {
    let roots = crate_roots(top)?;
    if roots.is_empty() {
        return Err(io::Error::other(format!("{} holds no crate", top.display())));
    }
    let mut cycles = Vec::new();
    for root in roots {
        let modules = Modules::load(&root, &|path| fs::read_to_string(path))?;
        let found = graph::cycles(&modules.imports());
        cycles.extend(found.iter().map(|cycle| format!("{}: {cycle}", root.display())));
    }
    Ok(cycles)
}

/// Every `src/lib.rs` and `src/main.rs`, outside hidden directories and build output.
fn crate_roots(directory: &Path) -> io::Result<Vec<PathBuf>> {
    let mut roots: Vec<PathBuf> = ["src/lib.rs", "src/main.rs"].map(|root| directory.join(root)).into();
    roots.retain(|root| root.is_file());
    for entry in fs::read_dir(directory)? {
        let entry = entry?;
        let name = entry.file_name();
        if entry.file_type()?.is_dir() && name != "target" && !name.as_encoded_bytes().starts_with(b".") {
            roots.extend(crate_roots(&entry.path())?);
        }
    }
    roots.sort();
    Ok(roots)
}

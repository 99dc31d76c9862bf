//! Opening the records that a command is given.

use super::progress;
use anyhow::{Context, Result, ensure};
use std::{fs::File, io, path::Path};
use tailcast_records::{Encoding, Input, Layout};

/// Without a path, or with `-`, it is standard input.
pub fn open(
    path: Option<&Path>,
    layout: impl Into<Layout>,
    encoding: Option<&'static Encoding>,
) -> Result<Input> {
    let Some(path) = path.filter(|path| path.as_os_str() != "-") else {
        return Ok(Input::new(Box::new(io::stdin()), "standard input".into(), layout.into(), encoding));
    };
    let label = path.display().to_string().replace(char::is_control, "?");
    let file = File::open(path).with_context(|| format!("cannot open {label}"))?;
    let found = file.metadata().ok();
    ensure!(!found.as_ref().is_some_and(|found| found.is_dir()), "{label} is a directory; name a file in it");
    let len = found.filter(|found| found.is_file()).map(|found| found.len());
    let reader = Box::new(progress::bytes(len, len.is_some()).wrap_read(file));
    Ok(Input::new(reader, label, layout.into(), encoding))
}

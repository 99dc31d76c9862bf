//! Paths as people write them where no shell reads them.

use anyhow::{Context, Result, bail};
use std::path::{Path, PathBuf};

/// `~` is the home directory, and a relative path starts from `base`. An earlier release took `~` and `$NAME` as plain
/// names, so a path that exists under such a name keeps its meaning.
pub fn resolve(path: &Path, base: &Path) -> Result<PathBuf> {
    let literal = base.join(path);
    if literal.exists() {
        return Ok(literal);
    }
    let first = path.iter().next().unwrap_or_default().to_string_lossy();
    if let Ok(rest) = path.strip_prefix("~") {
        let home = std::env::var_os("HOME").map(PathBuf::from).filter(|home| home.is_absolute());
        return Ok(home
            .context("there is no home directory for `~` to stand for; write the whole path")?
            .join(rest));
    }
    if first.starts_with(['~', '$', '%']) {
        bail!(
            "`{first}` is not expanded here; write the whole path, or begin it with `~/` for the home directory"
        );
    }
    Ok(literal)
}

/// For the value of `key` in the config file `file`.
pub fn of_key(value: Option<&Path>, key: &str, file: &Path) -> Result<Option<PathBuf>> {
    let resolved = value.map(|value| resolve(value, file.parent().unwrap_or(file))).transpose();
    resolved.with_context(|| format!("{}, key `{key}`", file.display()))
}

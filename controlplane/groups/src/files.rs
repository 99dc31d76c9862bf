//! A value that several nodes may write, as numbered files in a directory of its own. It blocks.
//!
//! A write makes the file with the next number, and only one node can. A file is one line with its format and the
//! checksum of the second line, which is the value.

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use std::{
    fs, io,
    path::{Path, PathBuf},
};
use tailcast_proto::checksum;
use tailcast_service::json_file;
use tailcast_store::sync_directory;

const FORMAT: u32 = 1;
/// Of a name's hash.
const KEY_BYTES: usize = 16;

#[derive(Serialize, Deserialize)]
struct Header {
    format: u32,
    checksum: u32,
}

/// The name of a group's directory. The group's own name may be any text.
pub fn key_of(group: &str) -> String {
    let hash = ring::digest::digest(&ring::digest::SHA256, group.as_bytes());
    hash.as_ref()[..KEY_BYTES].iter().map(|byte| format!("{byte:02x}")).collect()
}

/// The names in a directory that need not exist.
pub fn names_in(directory: &Path) -> io::Result<Vec<String>> {
    match fs::read_dir(directory) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
        entries => entries?.map(|entry| Ok(entry?.file_name().to_string_lossy().into())).collect(),
    }
}

#[derive(Clone)]
pub struct Versions(pub PathBuf);

impl Versions {
    fn path(&self, number: u64) -> PathBuf {
        self.0.join(format!("{number}.json"))
    }

    fn numbers(&self) -> Result<Vec<u64>> {
        let names = names_in(&self.0).with_context(|| format!("cannot read {}", self.0.display()))?;
        Ok(names.iter().filter_map(|name| name.strip_suffix(".json")?.parse().ok()).collect())
    }

    /// 0 if there is no file.
    pub fn latest(&self) -> Result<u64> {
        Ok(self.numbers()?.into_iter().max().unwrap_or(0))
    }

    pub fn load<T: DeserializeOwned>(&self) -> Result<Option<(u64, T)>> {
        let number = self.latest()?;
        if number == 0 {
            return Ok(None);
        }
        let path = self.path(number);
        let bytes = fs::read(&path).with_context(|| format!("cannot read {}", path.display()))?;
        let damaged = || {
            format!(
                "{} is damaged; restore it from a backup, or remove its directory and set the group's positions anew",
                path.display()
            )
        };
        let (header, value) =
            bytes.split_at(bytes.iter().position(|byte| *byte == b'\n').with_context(damaged)?);
        let Header { format, checksum } = serde_json::from_slice(header).with_context(damaged)?;
        ensure!(format == FORMAT, "{} has format {format}; run a release that knows it", path.display());
        ensure!(checksum::of(value.trim_ascii()) == checksum, damaged());
        Ok(Some((number, serde_json::from_slice(value).with_context(damaged)?)))
    }

    /// Makes the value durable as the one after `last`. It fails if another node has written since that.
    pub fn save(&self, last: u64, value: &impl Serialize) -> Result<u64> {
        let value = serde_json::to_vec(value)?;
        let header = serde_json::to_vec(&Header { format: FORMAT, checksum: checksum::of(&value) })?;
        let number = last + 1;
        let path = self.path(number);
        let write = || {
            if last == 0 {
                make_directories(&self.0)?;
            }
            let bytes = [&header[..], b"\n", &value, b"\n"].concat();
            json_file::publish(&path, &bytes, 0o666, &json_file::temporary_for(&path)?)
        };
        let is_made = write().with_context(|| format!("cannot write {}", path.display()))?;
        // Files are removed once there is a later one, so a node that is far behind can make one too.
        let numbers = self.numbers()?;
        ensure!(
            is_made && numbers.iter().all(|other| *other <= number),
            "another node has become the coordinator; try again"
        );
        numbers
            .into_iter()
            .filter(|other| *other < number)
            .for_each(|old| drop(fs::remove_file(self.path(old))));
        Ok(number)
    }

    /// Removes the value, unless another node has written since `last`.
    pub fn remove(&self, last: u64) -> Result<()> {
        let remove = || {
            let is_later =
                |name: &str| name.strip_suffix(".json").and_then(|it| it.parse().ok()) > Some(last);
            let mut names = names_in(&self.0)?;
            // The last goes last, so that a crash leaves no earlier value in its place.
            names.sort_by_key(|name| self.0.join(name) == self.path(last));
            for name in names.iter().filter(|name| !is_later(name)) {
                fs::remove_file(self.0.join(name))?;
            }
            match fs::remove_dir(&self.0) {
                Ok(()) => self.0.parent().map_or(Ok(()), sync_directory),
                Err(_) => Ok(()),
            }
        };
        remove().with_context(|| format!("cannot remove {}", self.0.display()))
    }
}

fn make_directories(path: &Path) -> io::Result<()> {
    let Some(parent) = path.parent().filter(|_| !path.is_dir()) else { return Ok(()) };
    make_directories(parent)?;
    fs::create_dir_all(path)?;
    sync_directory(parent)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_that_has_missed_one_write_or_several_cannot_write_and_a_flipped_digit_is_noticed() {
        let directory = tempfile::tempdir().unwrap();
        let versions = Versions(directory.path().join("groups").join(key_of("../any name")));
        assert_eq!(versions.load::<u32>().unwrap(), None);
        for last in 0..3 {
            assert_eq!(versions.save(last, &(100 + last)).unwrap(), last + 1);
        }
        for stale in [2, 1, 0] {
            assert!(versions.save(stale, &0).is_err());
            assert_eq!(versions.load().unwrap(), Some((3, 102)));
        }
        let text = fs::read_to_string(versions.path(3)).unwrap();
        fs::write(versions.path(3), text.replace("\n102", "\n103")).unwrap();
        assert!(versions.load::<u32>().unwrap_err().to_string().contains("is damaged"));
        versions.remove(3).unwrap();
        assert!(!versions.0.exists());
    }
}

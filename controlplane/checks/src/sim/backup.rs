//! A copy of a cluster's catalog and files at one moment.

use super::disk::Storage;
use std::{
    fs, io,
    path::{Path, PathBuf},
    rc::Rc,
};
use tailcast_api::Definition;

#[derive(Clone, Default)]
pub struct Backup {
    pub catalog: Vec<Rc<Definition>>,
    /// A directory comes before what it holds, and has no bytes.
    entries: Vec<(PathBuf, Option<Vec<u8>>)>,
}

/// All that lies below `root`, each directory before what it holds.
pub fn walk(root: &Path) -> io::Result<Vec<PathBuf>> {
    let mut found = Vec::new();
    let mut waiting = vec![root.to_owned()];
    while let Some(directory) = waiting.pop() {
        let inner =
            fs::read_dir(directory)?.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
        waiting.extend(inner.iter().filter(|path| path.is_dir()).cloned());
        found.extend(inner);
    }
    found.sort_unstable();
    Ok(found)
}

impl Backup {
    pub fn take(catalog: &[Rc<Definition>], root: &Path) -> io::Result<Self> {
        let entry = |path: PathBuf| Ok((path.clone(), path.is_file().then(|| fs::read(&path)).transpose()?));
        Ok(Self {
            catalog: catalog.into(),
            entries: walk(root)?.into_iter().map(entry).collect::<io::Result<_>>()?,
        })
    }

    /// Replaces all that lies below `root`.
    pub fn restore(&self, root: &Path) -> io::Result<Storage> {
        fs::remove_dir_all(root)?;
        fs::create_dir(root)?;
        let mut storage = Storage::default();
        for (path, bytes) in &self.entries {
            match bytes {
                Some(bytes) => storage.put(path, bytes)?,
                None => fs::create_dir(path)?,
            }
        }
        Ok(storage)
    }
}

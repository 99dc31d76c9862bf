//! The modules of one crate, and which of them defines what a path names.

use crate::scan::{ItemPath, Scan};
use proc_macro2::TokenStream;
use std::{collections::BTreeMap, io, path::Path};

/// More re-exports in a row than this are a loop of globs.
const MAX_HOPS: usize = 8;

type ReadFile<'a> = dyn Fn(&Path) -> io::Result<String> + 'a;

/// One file names an item that another defines.
pub struct Import {
    pub from: ItemPath,
    pub to: ItemPath,
    pub item: String,
}

struct Module {
    scan: Scan,
    /// The module whose file holds it: itself, unless it is inline.
    file: ItemPath,
}

/// By their paths below the crate's root.
pub struct Modules(BTreeMap<ItemPath, Module>);

impl Modules {
    pub fn load(root: &Path, read: &ReadFile<'_>) -> io::Result<Self> {
        let mut modules = Self(BTreeMap::new());
        let directory = root.parent().unwrap_or(root);
        modules.add(Vec::new(), Vec::new(), tokens(root, read)?, directory, read)?;
        Ok(modules)
    }

    /// `directory` holds the files of the module's children.
    fn add(
        &mut self,
        path: ItemPath,
        file: ItemPath,
        body: TokenStream,
        directory: &Path,
        read: &ReadFile<'_>,
    ) -> io::Result<()> {
        let scan = Scan::of(body);
        for (name, inline) in &scan.children {
            let child = [&path[..], std::slice::from_ref(name)].concat();
            let folder = directory.join(name);
            let (file, body) = match inline {
                Some(body) => (file.clone(), body.clone()),
                None => match tokens(&folder.with_extension("rs"), read) {
                    Err(error) if error.kind() == io::ErrorKind::NotFound => {
                        (child.clone(), tokens(&folder.join("mod.rs"), read)?)
                    }
                    body => (child.clone(), body?),
                },
            };
            self.add(child, file, body, &folder, read)?;
        }
        self.0.insert(path, Module { scan, file });
        Ok(())
    }

    pub fn imports(&self) -> Vec<Import> {
        let mut imports = Vec::new();
        for (path, module) in &self.0 {
            for named in &module.scan.named {
                let Some((home, item)) = self.resolve(path, named, MAX_HOPS) else { continue };
                let to = &self.0[&home].file;
                if let Some(item) = item.filter(|_| *to != module.file) {
                    imports.push(Import { from: module.file.clone(), to: to.clone(), item });
                }
            }
        }
        imports
    }

    /// The module that `path` leads to from `here`, and the item there unless it names the module itself. `None` for
    /// what is outside the crate, or is local to a function.
    fn resolve(&self, here: &[String], path: &[String], hops: usize) -> Option<(ItemPath, Option<String>)> {
        let [first, rest @ ..] = path else { return Some((here.to_vec(), None)) };
        let scan = &self.0.get(here)?.scan;
        match first.as_str() {
            "crate" => return self.resolve(&[], rest, hops),
            "super" => return self.resolve(here.split_last()?.1, rest, hops),
            "self" => return self.resolve(here, rest, hops),
            _ => {}
        }
        let alias = scan.aliases.get(first).filter(|target| **target != [first.as_str()]);
        // A function may have the name of a module, and only a module is followed by more.
        let is_item = rest.is_empty() && (alias.is_some() || scan.defined.contains(first));
        if scan.children.contains_key(first) && !is_item {
            return self.resolve(&[here, &path[..1]].concat(), rest, hops);
        }
        if scan.defined.contains(first) {
            return Some((here.to_vec(), Some(first.clone())));
        }
        let hops = hops.checked_sub(1)?;
        if let Some(target) = alias {
            return self.resolve(here, &[target, rest].concat(), hops);
        }
        scan.globs.iter().find_map(|glob| self.resolve(here, &[glob, path].concat(), hops / 2))
    }
}

fn tokens(file: &Path, read: &ReadFile<'_>) -> io::Result<TokenStream> {
    let named = |error: io::Error| io::Error::new(error.kind(), format!("{}: {error}", file.display()));
    let text = read(file).map_err(named)?;
    text.parse::<TokenStream>().map_err(|error| named(io::Error::other(error.to_string())))
}

//! Finding and reading shards' files with no node, and `tailcast dump`.

use super::{output, progress};
use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use std::{
    collections::BTreeSet,
    fs,
    path::{Path, PathBuf},
};
use tailcast_proto::{FileName, Mark, Name, ShardId, ShardKey, StreamId, frame::Form};
use tailcast_records::{Format, Outgoing, Output};
use tailcast_store::{Extent, Finding, Section, files_of, inspect, lost_first_file};

/// A shard's directory, or some of its files.
pub struct Shard {
    directory: PathBuf,
    files: Vec<FileName>,
    /// The file that it should begin with, if that is gone.
    lost_first: Option<FileName>,
    /// These two are known from the path, unless the files have been moved.
    pub stream: Option<(String, StreamId)>,
    pub number: u32,
}

fn name_of(path: &Path) -> Option<&str> {
    path.file_name()?.to_str()
}

impl Shard {
    fn new(directory: &Path, files: Vec<FileName>) -> Self {
        // On shared storage the number may be followed by an incarnation.
        let number = name_of(directory).and_then(|name| name.split('.').next()?.parse().ok());
        let stream = directory
            .parent()
            .and_then(name_of)
            .and_then(|name| name.rsplit_once('.'))
            .filter(|(_, id)| number.is_some() && id.len() == 32);
        let stream = stream.and_then(|(name, id)| Some((name.into(), id.to_owned().try_into().ok()?)));
        Self { directory: directory.into(), files, lost_first: None, stream, number: number.unwrap_or(0) }
    }

    fn whole(directory: &Path) -> std::io::Result<Self> {
        let files = files_of(directory)?;
        let lost_first = files.first().and_then(|first| lost_first_file(directory, *first));
        Ok(Self { lost_first, ..Self::new(directory, files) })
    }

    pub fn sections(&self) -> Vec<Section> {
        let start =
            self.lost_first.as_ref().or(self.files.first()).map(|first| first.start).unwrap_or_default();
        Extent { directory: self.directory.clone(), start, end: None }.sections(&self.files)
    }

    pub fn bytes(&self) -> u64 {
        self.files
            .iter()
            .flat_map(|file| fs::metadata(self.directory.join(file.to_string())))
            .map(|found| found.len())
            .sum()
    }

    pub fn file_count(&self) -> usize {
        self.files.len()
    }

    /// Each file's path and name, and where the next begins.
    fn files(&self) -> impl Iterator<Item = (PathBuf, FileName, Option<Mark>)> {
        let next = |at: usize| self.files.get(at + 1).map(|next| next.start);
        self.files
            .iter()
            .enumerate()
            .map(move |(at, file)| (self.directory.join(file.to_string()), *file, next(at)))
    }

    pub fn read(&self, mut found: impl FnMut(Finding<'_>) -> Result<()>) -> Result<()> {
        let key =
            self.stream.as_ref().map(|(_, stream)| ShardKey { stream: *stream, shard: ShardId(self.number) });
        if let Some(lost) = self.lost_first {
            let directory = self.directory.display();
            let record = lost.start.sequence.0;
            found(Finding::Damage(format!(
                "the oldest files of {directory} are missing, from record {record} on"
            )))?;
        }
        for (path, file, next) in self.files() {
            match inspect(&path, file, next, key, &mut found) {
                Err(error) if error.is::<std::io::Error>() && error.chain().count() == 1 => {
                    found(Finding::Damage(format!("cannot read {}: {error}", path.display())))?
                }
                other => other?,
            }
        }
        Ok(())
    }
}

/// The shards of a data directory, of a stream's directory or of a shard's, or of one file. With `stream`, only its own.
pub fn find(path: &Path, stream: Option<&Name>) -> Result<Vec<Shard>> {
    let unreadable = |path: &Path| format!("cannot read {}", path.display());
    let path = fs::canonicalize(path).with_context(|| unreadable(path))?;
    if path.is_file() {
        let file = name_of(&path).and_then(FileName::parse).with_context(|| {
            format!("{} is not named like a shard's file; give it its name back", path.display())
        })?;
        return Ok(vec![Shard::new(path.parent().unwrap_or(&path), vec![file])]);
    }
    let mut shards = Vec::new();
    let is_data = path.join("streams").is_dir();
    let mut directories = vec![(if is_data { path.join("streams") } else { path.clone() }, 0)];
    while let Some((directory, depth)) = directories.pop() {
        let shard = Shard::whole(&directory).with_context(|| unreadable(&directory))?;
        if !shard.files.is_empty() || shard.stream.is_some() {
            shards.push(shard);
        } else if depth < 2 {
            let inner = fs::read_dir(&directory)?.flatten().map(|entry| (entry.path(), depth + 1));
            directories.extend(inner.filter(|(inner, _)| inner.is_dir()));
        }
    }
    let names = BTreeSet::from_iter(
        shards.iter().filter_map(|shard| Some(shard.stream.clone()?.0.escape_debug().to_string())),
    );
    shards.retain(|shard| {
        stream.is_none_or(|wanted| shard.stream.as_ref().is_some_and(|(name, _)| name == wanted.as_str()))
    });
    shards.sort_by(|a, b| (&a.stream, a.number).cmp(&(&b.stream, b.number)));
    match stream {
        Some(name) if shards.is_empty() => {
            bail!(
                "{} has no stream {name}; choose among those that it has: {}",
                path.display(),
                output::list(names)
            )
        }
        None if shards.is_empty() && !is_data => {
            bail!("{} has no shard's files; name a node's data or storage directory", path.display())
        }
        _ => Ok(shards),
    }
}

#[derive(Args)]
pub struct Dump {
    /// A data or storage directory, the directory of a stream or of a shard, or one file
    path: PathBuf,
    /// Only this stream
    #[arg(long, value_name = "NAME")]
    stream: Option<Name>,
    /// Only these shards
    #[arg(long, value_name = "N,...", value_delimiter = ',')]
    shard: Option<Vec<u32>>,
    #[arg(long, default_value = "raw")]
    format: Format,
}

/// It goes on after damage, so that all that is left can be saved.
pub fn dump(Dump { path, stream, shard: numbers, format }: Dump) -> Result<()> {
    let mut shards = find(&path, stream.as_ref())?;
    for number in
        numbers.iter().flatten().filter(|number| shards.iter().all(|shard| shard.number != **number))
    {
        tracing::warn!("{} has no shard {number}", path.display());
    }
    shards.retain(|shard| numbers.as_ref().is_none_or(|numbers| numbers.contains(&shard.number)));
    let is_companion = |shard: &Shard| {
        shard.stream.as_ref().is_some_and(|(name, _)| name.ends_with(tailcast_node::COMPANION))
    };
    if !shards.iter().all(is_companion) {
        shards.retain(|shard| !is_companion(shard));
    }
    let is_mixed = shards.first().map(|shard| &shard.stream) != shards.last().map(|shard| &shard.stream);
    ensure!(
        !is_mixed || format == Format::Json,
        "{} has several streams; choose one with --stream, or use --format json",
        path.display()
    );
    let bar = progress::bytes(Some(shards.iter().map(Shard::bytes).sum()), progress::is_output_elsewhere());
    let mut out = Output::new(format)?;
    let mut damage = 0;
    for shard in &shards {
        let stream = shard.stream.as_ref().filter(|_| is_mixed).map(|(name, _)| name.as_str());
        shard.read(|finding| {
            match finding {
                Finding::Record(stamp, body) => {
                    let has_value = body.form != Form::Deletion && body.attributes.has_value();
                    out.write(&Outgoing {
                        stream,
                        shard: shard.number,
                        stamp: Some((stamp.sequence.0, stamp.time.into())),
                        key: body.key,
                        value: has_value.then_some(body.value),
                        timestamp: body.attributes.timestamp().map(Into::into),
                        headers: body.attributes.headers(),
                    })?;
                }
                Finding::Progress(bytes) => bar.inc(bytes),
                Finding::Unfinished(text) => bar.suspend(|| tracing::warn!("{text}")),
                Finding::Damage(text) => {
                    damage += 1;
                    bar.suspend(|| tracing::error!("{text}"));
                }
            }
            Ok(())
        })?;
    }
    out.flush()?;
    ensure!(
        damage == 0,
        "records are missing from the output at {damage} places; restore the files from another cluster with \
         `tailcast repair PATH --server ADDR`"
    );
    Ok(())
}

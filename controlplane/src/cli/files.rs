//! `tailcast ship` and `tailcast tail`.

use super::{
    output::{self, Format},
    progress,
    reading::Reading,
    signals,
};
use anyhow::{Result, ensure};
use clap::{ArgGroup, Args};
use serde::Serialize;
use std::{
    io::{Read, Write},
    path::{Path, PathBuf},
    time::Duration,
};
use tailcast_api::AdminClient;
use tailcast_client::blocking::Client;
use tailcast_config::units::{parse_duration, size};
use tailcast_files::{Mirror, Removals, Shipper, log_of};
use tailcast_proto::Name;
use tailcast_records::stdout;
use tailcast_service::process::raise_file_limit;

#[derive(Args)]
pub struct Ship {
    /// A stream that holds nothing else
    name: Name,
    directory: PathBuf,
    /// Stop once what is there now is durable
    #[arg(long)]
    no_follow: bool,
    /// How long to retry through an outage [default: without limit, or 30s with --no-follow]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    retry_for: Option<Duration>,
}

pub fn ship(admin: &AdminClient, Ship { name, directory, no_follow, retry_for }: Ship) -> Result<()> {
    raise_file_limit();
    signals::exit_on_signal(!no_follow, || true)?;
    let client = super::reading::client(admin, retry_for, no_follow)?;
    let mut shipper = Shipper::open(&client, name.as_str(), &directory)?;
    let bar = progress::bytes(None, no_follow);
    tracing::debug!("shipping {} to stream {name}", directory.display());
    while let Err(error) = shipper.run(!no_follow, |bytes| bar.inc(bytes)) {
        let source = shipper.source_after_loss(&error).ok_or(error)?;
        tracing::warn!("stream {name} has lost bytes that had been shipped, so they are shipped again");
        // It holds the directory's lock.
        drop(shipper);
        shipper = Shipper::open(&source, name.as_str(), &directory)?;
    }
    ensure!(!shipper.has_left_out(), "some files could not be read, as said above; the others are shipped");
    Ok(())
}

#[derive(Args)]
#[command(group = ArgGroup::new("what").required(true))]
pub struct Tail {
    name: Name,
    /// Write all that was written under this name in the shipped directory, across rotations
    #[arg(group = "what")]
    file: Option<String>,
    /// Keep this directory the same as the shipped one. It goes on where it stopped
    #[arg(long, value_name = "DIR", group = "what", conflicts_with = "from")]
    into: Option<PathBuf>,
    /// Only say which files of the mirror would go, up to the present end
    #[arg(long, conflicts_with_all = ["file", "list", "consumer_name"])]
    dry_run: bool,
    /// Remove even a file of the mirror that may be a last copy, instead of setting it aside
    #[arg(long, conflicts_with_all = ["file", "list"])]
    force: bool,
    /// List the shipped files
    #[arg(long, group = "what")]
    list: bool,
    /// Print the list as JSON
    #[arg(long, conflicts_with_all = ["file", "into"])]
    json: bool,
    #[command(flatten)]
    reading: Reading,
}

pub fn tail(
    admin: &AdminClient,
    Tail { name, file, into, dry_run, force, json, mut reading, .. }: Tail,
) -> Result<()> {
    reading.no_follow |= dry_run;
    signals::exit_on_signal(!reading.no_follow, || true)?;
    let client = reading.client(admin)?;
    let name = name.as_str();
    let bar = progress::bytes(None, reading.no_follow && (into.is_some() || progress::is_output_elsewhere()));
    match (file, into) {
        (Some(file), _) => {
            let mut reader = client.file(name, &file, reading.options())?;
            if !reading.no_follow {
                signals::exit_on_closed_output(|| true);
                let (client, name) = (client.clone(), name.to_owned());
                std::thread::spawn(move || warn_if_unknown(&client, &name, &file));
            }
            let mut out = stdout::unbuffered()?;
            let mut buffer = vec![0; 1 << 17];
            while let len @ 1.. = reader.read(&mut buffer)? {
                out.write_all(&buffer[..len]).map_err(stdout::failed)?;
                bar.inc(len as u64);
            }
            Ok(())
        }
        (_, Some(directory)) => Mirror::open(&directory, Removals { force, dry_run })?.run(
            &client,
            name,
            reading.options(),
            |bytes| bar.inc(bytes),
        ),
        _ => list(&client, name, Format { json }),
    }
}

/// A file may yet be shipped, so `tail` waits for one that is not. A wrong name would look like an idle log.
fn warn_if_unknown(client: &Client, stream: &str, file: &str) {
    let Ok(generations) = tailcast_files::recover(client, stream) else { return };
    if generations
        .iter()
        .any(|known| known.origin == file || (known.is_logged && log_of(&known.origin) == file))
    {
        return;
    }
    let is_meant = |path: &str| Path::new(path).file_name() == Path::new(file).file_name();
    let remedy = match generations
        .iter()
        .find(|known| known.path.iter().chain([&known.origin]).any(|path| is_meant(path)))
    {
        Some(known) => format!("did you mean {:?}?", known.origin),
        None => format!("`tailcast tail {stream} --list` shows the files that are"),
    };
    tracing::warn!("waiting for {file:?}, which is not being shipped to stream {stream}; {remedy}");
}

#[derive(Serialize)]
struct Shipped {
    path: String,
    bytes: u64,
}

fn list(client: &Client, stream: &str, format: Format) -> Result<()> {
    let generations = tailcast_files::recover(client, stream)?.into_iter();
    let mut files: Vec<Shipped> =
        generations.filter_map(|file| Some(Shipped { path: file.path?, bytes: file.len })).collect();
    files.sort_by(|a, b| a.path.cmp(&b.path));
    let rows = files.iter().map(|file| [file.path.clone(), size(file.bytes)]);
    output::print(format, &files, |_| output::headed(["PATH", "SIZE"], rows))
}

//! `tailcast ship` and `tailcast tail`.

use super::{Format, output, progress, reading::Reading, signals};
use crate::{
    process::raise_file_limit,
    units::{parse_duration, size},
};
use anyhow::{Result, ensure};
use clap::{ArgGroup, Args};
use serde::Serialize;
use std::{
    io::{Read, Write},
    path::PathBuf,
    time::Duration,
};
use tailcast_api::Caller;
use tailcast_client::blocking::Client;
use tailcast_files::{Mirror, Shipper};
use tailcast_proto::Name;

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

pub fn ship(caller: &Caller, Ship { name, directory, no_follow, retry_for }: Ship) -> Result<()> {
    raise_file_limit();
    signals::exit_on_signal(!no_follow, || true)?;
    let client = super::reading::client(caller, retry_for, no_follow)?;
    let (mut shipper, bar) =
        (Shipper::open(&client, name.as_str(), &directory)?, progress::bytes(None, no_follow));
    tracing::debug!("shipping {} to stream {name}", directory.display());
    shipper.run(!no_follow, |bytes| bar.inc(bytes))?;
    ensure!(shipper.unreadable() == 0, "some files could not be read, as said above; the others are shipped");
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
    /// List the shipped files
    #[arg(long, group = "what")]
    list: bool,
    /// Print the list as JSON
    #[arg(long, conflicts_with_all = ["file", "into"])]
    json: bool,
    #[command(flatten)]
    reading: Reading,
}

pub fn tail(caller: &Caller, Tail { name, file, into, json, reading, .. }: Tail) -> Result<()> {
    signals::exit_on_signal(!reading.no_follow, || true)?;
    let (client, name) = (reading.client(caller)?, name.as_str());
    let bar = progress::bytes(None, reading.no_follow && (into.is_some() || progress::is_output_elsewhere()));
    match (file, into) {
        (Some(file), _) => {
            let (mut reader, mut out, mut buffer) =
                (client.file(name, &file, reading.options())?, output::unbuffered()?, vec![0; 1 << 17]);
            while let len @ 1.. = reader.read(&mut buffer)? {
                out.write_all(&buffer[..len]).map_err(output::failed)?;
                bar.inc(len as u64);
            }
            Ok(())
        }
        (_, Some(directory)) => {
            Mirror::open(&directory)?.run(&client, name, reading.options(), |bytes| bar.inc(bytes))
        }
        _ => list(&client, name, Format { json }),
    }
}

#[derive(Serialize)]
struct Shipped {
    path: String,
    bytes: u64,
}

fn list(client: &Client, stream: &str, format: Format) -> Result<()> {
    let lives = tailcast_files::recall(client, stream)?.into_iter();
    let mut files: Vec<Shipped> =
        lives.filter_map(|life| Some(Shipped { path: life.path?, bytes: life.len })).collect();
    files.sort_by(|a, b| a.path.cmp(&b.path));
    let rows = files.iter().map(|file| [file.path.clone(), size(file.bytes)]);
    output::print(format, &files, |_| output::headed(["PATH", "SIZE"], rows))
}

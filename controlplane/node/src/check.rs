//! What would keep a node from starting, as far as that can be known without a start. It changes nothing, and
//! disturbs no node that runs.

use crate::{
    catalog::check_catalog,
    membership::check_peers,
    routing::check_stored_topology,
    security::{check_secret, open_credential},
    storage::{check_data, check_storage, check_writable},
};
use anyhow::{Context, Result, anyhow, ensure};
use std::{os::unix::fs::FileTypeExt, path::Path};
use tailcast_api::AdminClient;
use tailcast_config::Config;
use tailcast_service::ports;

pub struct Checked {
    /// Whether a node runs on the data directory. What that holds is free again when it stops.
    pub is_running: bool,
    pub obstacles: Vec<anyhow::Error>,
}

pub async fn check(config: &Config) -> Result<Checked> {
    let data = config.data_directory()?;
    let storage = config.storage.as_deref().unwrap_or(&data);
    let mut obstacles = Vec::new();
    let is_running = check_data(&data).map_err(|error| obstacles.push(error)).unwrap_or_default();
    let credential = config.credential.as_deref().map(|path| open_credential(config, path)).transpose();
    let credential = credential.map_err(|error| obstacles.push(error));
    let results = [
        check_storage(config, &data, is_running),
        if storage.join("catalog").exists() { check_catalog(storage) } else { Ok(()) },
        check_stored_topology(&storage.join("topology")),
        if config.credential.is_some() { check_secret(storage) } else { Ok(()) },
        config.socket.as_deref().map_or(Ok(()), |socket| check_socket(socket, &data, is_running)),
        config.lab.links.as_deref().map_or(Ok(()), |path| tailcast_config::links::load(path).map(drop)),
    ];
    obstacles.extend(results.into_iter().filter_map(Result::err));
    obstacles.extend(config.loops.cores.iter().find_map(|core| check_pinning(*core).err()));
    obstacles.extend(ports::check(config, is_running));
    if let (false, Ok(credential)) = (is_running, credential) {
        let admin =
            AdminClient::new(tailcast_api::DEFAULT_SERVER)?.with_credential(credential.map(Into::into));
        obstacles.extend(check_peers(config, &admin).await.into_iter().map(|why| anyhow!(why)));
    }
    Ok(Checked { is_running, obstacles })
}

fn check_pinning(core: usize) -> Result<()> {
    use rustix::thread::{CpuSet, sched_setaffinity};
    let pin = move || {
        let mut cores = CpuSet::new();
        cores.set(core);
        sched_setaffinity(None, &cores).is_ok()
    };
    let is_pinned = core < CpuSet::MAX_CPU && std::thread::spawn(pin).join().unwrap_or_default();
    ensure!(is_pinned, "cannot pin a loop to core {core}; list other cores in `loops.cores`");
    Ok(())
}

fn check_socket(socket: &Path, data: &Path, is_running: bool) -> Result<()> {
    let socket = std::path::absolute(socket)?;
    let unusable = || format!("cannot listen on {}; set `socket` to another path", socket.display());
    // The node makes its data directory.
    if let Some(directory) = socket.parent().filter(|directory| !data.starts_with(directory)) {
        check_writable(directory).with_context(unusable)?;
    }
    if let Ok(found) = socket.symlink_metadata() {
        let is_served = || std::os::unix::net::UnixStream::connect(&socket).is_ok();
        ensure!(found.file_type().is_socket() && (is_running || !is_served()), unusable());
    }
    Ok(())
}

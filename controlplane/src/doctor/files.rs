//! The directories and the credential.

use super::finding::{Finding, Level};
use crate::host::user_id;
use std::{
    fs::{self, File},
    io::{self, Write},
    os::unix::fs::MetadataExt,
    path::Path,
    time::{Duration, Instant, SystemTime},
};
use tailcast_api::AdminClient;
use tailcast_config::{Config, units::size};
use tailcast_trust::CredentialFile;

const SLOW_SYNC: Duration = Duration::from_millis(20);
const ANSWER_WAIT: Duration = Duration::from_secs(3);
const SYNCS: u32 = 5;
const LITTLE_SPACE: u64 = 1 << 30;
const TMPFS: u32 = 0x0102_1994;

/// Root can use any file, and the service cannot.
fn check_owner(check: &'static str, config: &Config, path: &Path, bits: u32) -> Option<Finding> {
    let user = config.is_packaged().then_some(tailcast_config::SERVICE_USER)?;
    let file = path.metadata().ok()?;
    let is_closed = file.uid() != user_id(user)?
        && file.mode() & bits != bits
        && (file.gid() == 0 || file.mode() >> 3 & bits != bits);
    is_closed.then(|| {
        Finding::failure(
            check,
            format!("user {user} cannot use {}", path.display()),
            format!("give it to {user} with chown"),
        )
    })
}

/// The config's files that the service's user cannot use.
pub fn owners(config: &Config) -> impl Iterator<Item = Finding> {
    let paths = [(&config.credential, 0o4), (&config.data, 0o7), (&config.storage, 0o7)];
    paths.into_iter().filter_map(|(path, bits)| check_owner("storage", config, path.as_deref()?, bits))
}

/// Also returns an admin client with the credential.
pub fn credential(config: &Config) -> (Finding, AdminClient) {
    let check = "certificates";
    let admin = AdminClient::new(tailcast_api::DEFAULT_SERVER).expect("a valid address");
    let Some(path) = &config.credential else {
        let open = "there is no credential, so whoever reaches the node may read, write and delete streams";
        return match config.listen.ip().is_loopback() && config.port_address().ip().is_loopback() {
            true => (Finding::ok(check, "none are needed on loopback"), admin),
            false => (
                Finding::warning(check, open, "make one with `tailcast certs node`, and set `credential`"),
                admin,
            ),
        };
    };
    let file = match tailcast_node::open_credential(config, path) {
        Ok(file) => file,
        Err(error) => {
            return (
                Finding::of_error(check, Level::Failure, &format!("{error:#}"), "see `tailcast certs`"),
                admin,
            );
        }
    };
    (
        check_owner(check, config, path, 0o4).unwrap_or_else(|| validity(config, &file)),
        admin.with_credential(Some(file.into())),
    )
}

fn validity(config: &Config, file: &CredentialFile) -> Finding {
    let check = "certificates";
    let path = file.path();
    let holder = &file.current().holder;
    let good = format!("{} is good until {}", path.display(), holder.expiry());
    match path.metadata() {
        _ if SystemTime::from(holder.expires) < SystemTime::now() + tailcast_trust::RENEW_BEFORE => {
            let command = tailcast_node::renewal_command(path, &config.cluster, holder);
            Finding::warning(check, good, format!("renew it with {command}"))
        }
        Ok(found) if found.mode() & 0o4 != 0 => Finding::warning(
            check,
            format!("every user can read {}", path.display()),
            "run `chmod 600` on it",
        ),
        _ => Finding::ok(check, good),
    }
}

pub fn storage(config: &Config) -> Vec<Finding> {
    let data = match config.data_directory() {
        Ok(data) => data,
        Err(error) => return vec![Finding::failure("storage", error.to_string(), "set `data`")],
    };
    if let Some(hung) =
        [Some(&data), config.storage.as_ref()].into_iter().flatten().find(|path| !answers(path))
    {
        let finding = format!("{} has not answered for {} s", hung.display(), ANSWER_WAIT.as_secs());
        return vec![Finding::failure("storage", finding, "check its mount and its server")];
    }
    // The node makes its data directory, and never its storage.
    let own = check_owner("storage", config, &data, 0o7)
        .unwrap_or_else(|| directory(data.ancestors().find(|path| path.exists()).unwrap_or(&data)));
    let shared = config
        .storage
        .as_deref()
        .map(|path| check_owner("storage", config, path, 0o7).unwrap_or_else(|| directory(path)));
    [own].into_iter().chain(shared).chain(config.storage.as_deref().and_then(nfs_options)).collect()
}

/// `None` unless shared storage is on NFS.
fn nfs_options(storage: &Path) -> Option<Finding> {
    let device = storage.metadata().ok()?.dev();
    let device = format!("{}:{}", rustix::fs::major(device), rustix::fs::minor(device));
    let mounts = fs::read_to_string("/proc/self/mountinfo").ok()?;
    let mount = mounts.lines().find(|line| line.split(' ').nth(2) == Some(&device))?.split_once(" - ")?.1;
    let options = mount.starts_with("nfs").then_some(Vec::from_iter(mount.rsplit(' ').next()?.split(',')))?;
    let needed = ["hard", "lookupcache=none", "acregmax=0", "acdirmax=0"];
    let name = storage.display();
    Some(match needed.iter().find(|option| !options.contains(option)) {
        Some(missing) => Finding::warning(
            "storage",
            format!("{name} is on NFS without `{missing}`, which nodes that share it rely on"),
            "mount it with `hard,lookupcache=none,actimeo=0`",
        ),
        None => Finding::ok("storage", format!("{name} is on NFS, with the options that it needs")),
    })
}

fn directory(path: &Path) -> Finding {
    let name = path.display();
    let measured = time_sync(path).and_then(|sync| Ok((sync, rustix::fs::statfs(path)?)));
    let (sync, space) = match measured {
        Ok(measured) => measured,
        Err(error) => {
            return Finding::failure(
                "storage",
                format!("cannot write in {name}: {error}"),
                "mount or make it, free some space, and let the node's user write there",
            );
        }
    };
    let free = space.f_bavail.saturating_mul(space.f_bsize as u64);
    let facts = format!("{name} has {} free, and syncs in {:.1} ms", size(free), sync.as_secs_f64() * 1e3);
    match () {
        () if space.f_type as u32 == TMPFS => Finding::warning(
            "storage",
            format!("{name} is in memory, so a reboot loses every record"),
            "keep streams on a disk",
        ),
        () if free < LITTLE_SPACE || space.f_bavail < space.f_blocks / 20 => {
            Finding::warning("storage", facts, "free some space, or give streams a --retain-bytes")
        }
        () if sync > SLOW_SYNC => {
            Finding::warning("storage", facts, "every acknowledgement waits for a sync, so use an SSD")
        }
        () => Finding::ok("storage", facts),
    }
}

/// An error is an answer too. A thread that gets none ends with the process.
fn answers(path: &Path) -> bool {
    let (sender, answer) = std::sync::mpsc::channel();
    let path = path.to_owned();
    std::thread::spawn(move || sender.send(rustix::fs::statfs(path).is_ok()));
    answer.recv_timeout(ANSWER_WAIT).is_ok()
}

/// The mean of a few small appends.
fn time_sync(directory: &Path) -> io::Result<Duration> {
    let path = directory.join(format!(".tailcast-doctor-{}", std::process::id()));
    let mut file = File::create_new(&path)?;
    let began = Instant::now();
    let synced = (0..SYNCS).try_for_each(|_| file.write_all(&[0; 4096]).and_then(|()| file.sync_data()));
    let time = began.elapsed() / SYNCS;
    fs::remove_file(path).and(synced).map(|()| time)
}

//! Brings the host into line with some needs, and keeps a record of what it has changed, so that no needs undo it.

use super::{
    Needs, Nic, PagePool, System, VFIO,
    pci::{NO_IOMMU_MODE, NO_IOMMU_RISK, check_no_iommu_mode, load_vfio},
    user_id,
};
use anyhow::{Context, Result, anyhow, bail, ensure};
use serde::{Deserialize, Serialize};
use std::{collections::BTreeSet, fmt, fs, io, os::unix::fs::MetadataExt};
use tailcast_service::json_file;

/// It goes at a reboot, as do the changes that it tells of.
const RECORD: &str = "run/tailcast-host/changes.json";
/// For logins. The units set their own limit.
const LIMITS: &str = "etc/security/limits.d/tailcast.conf";

#[derive(Default, Serialize, Deserialize)]
struct Record {
    pages: Vec<Reserved>,
    /// Those that were taken from the kernel.
    nics: BTreeSet<String>,
    /// Whether VFIO's no-IOMMU mode was off, and has been turned on.
    #[serde(default)]
    no_iommu: bool,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Reserved {
    #[serde(flatten)]
    pool: PagePool,
    /// Pages that were free at first, as when they are reserved at boot. They are used, and never given back.
    found: u64,
    added: u64,
}

enum Step {
    /// Whatever it is now, `added` becomes this.
    Pages {
        to: Reserved,
        before: u64,
    },
    NoIommu(bool),
    Bind(String),
    Unbind(String),
    Grant {
        nic: String,
        user: String,
        id: u32,
    },
    Limit(Option<String>),
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Pages { to, before } if to.added >= *before => {
                write!(f, "reserve {} {}", to.added - before, to.pool)
            }
            Self::Pages { to, before } => write!(f, "give back {} {}", before - to.added, to.pool),
            Self::NoIommu(true) => write!(f, "turn on VFIO's no-IOMMU mode, in which {NO_IOMMU_RISK}"),
            Self::NoIommu(false) => write!(f, "turn off VFIO's no-IOMMU mode"),
            Self::Bind(nic) => write!(f, "bind {nic} to {VFIO}"),
            Self::Unbind(nic) => write!(f, "give {nic} back to the kernel"),
            Self::Grant { nic, user, .. } => write!(f, "let user {user} open the IOMMU group of {nic}"),
            Self::Limit(Some(user)) => write!(f, "lift user {user}'s limit on locked memory, in /{LIMITS}"),
            Self::Limit(None) => write!(f, "remove /{LIMITS}"),
        }
    }
}

fn limits(user: &str) -> String {
    format!("# From `tailcast host prepare`.\n{user} - memlock unlimited")
}

pub struct Request<'a> {
    pub system: &'a System,
    pub needs: Needs,
    /// Who runs the node.
    pub user: Option<String>,
    pub may_take_default_route: bool,
    pub is_dry: bool,
}

impl Request<'_> {
    /// Nothing is changed unless every step looks possible. `tell` hears of each. Returns their number.
    pub fn carry_out(&self, mut tell: impl FnMut(&dyn fmt::Display)) -> Result<usize> {
        let path = self.system.path(RECORD);
        let lock = || {
            let directory = path.parent().unwrap_or(&path);
            fs::create_dir_all(directory)?;
            let lock = fs::File::options().create(true).append(true).open(directory.join("lock"))?;
            lock.lock().map(|()| lock)
        };
        let _lock =
            (!self.is_dry).then(lock).transpose().context("cannot change the host; run this as root")?;
        let mut record: Record = json_file::load(&path)?.unwrap_or_default();
        let steps = self.plan(&record)?;
        for step in &steps {
            tell(step);
            if !self.is_dry {
                self.take(step, &mut record).with_context(|| format!("cannot {step}"))?;
                let next = path.with_extension("next");
                let _ = fs::remove_file(&next);
                json_file::create(&next, &record, 0o644)?;
                fs::rename(&next, &path)?;
            }
        }
        Ok(steps.len())
    }

    fn plan(&self, record: &Record) -> Result<Vec<Step>> {
        let system = self.system;
        let needs = &self.needs;
        let unwanted = record.nics.iter().filter(|nic| !needs.nics.contains(nic));
        let mut steps: Vec<Step> = unwanted.cloned().map(Step::Unbind).collect();
        let pools = record.pages.iter().map(|reserved| reserved.pool).chain(needs.pages.keys().copied());
        for pool in pools.collect::<BTreeSet<_>>() {
            let free = system
                .pages(pool, "free")
                .with_context(|| format!("this machine has no {pool}; choose another `cache.page_size`"))?;
            let known = record.pages.iter().find(|reserved| reserved.pool == pool).copied();
            let Reserved { found, added: before, .. } =
                known.unwrap_or(Reserved { pool, found: free, added: 0 });
            let wanted = needs.pages.get(&pool);
            let to = Reserved { pool, found, added: wanted.map_or(0, |pages| pages.saturating_sub(found)) };
            // Once a node holds the pages that were found, nothing else would show that they are its own.
            if to.added != before || known.is_some() != wanted.is_some() {
                steps.push(Step::Pages { to, before });
            }
        }
        let wants_no_iommu = needs.nics.iter().any(|nic| needs.is_without_iommu(&Nic::new(system, nic)));
        match wants_no_iommu {
            true if system.read(NO_IOMMU_MODE).as_deref() != Some("Y") => steps.push(Step::NoIommu(true)),
            false if record.no_iommu => steps.push(Step::NoIommu(false)),
            _ => {}
        }
        for address in &needs.nics {
            self.plan_nic(&Nic::new(system, address), &mut steps)?;
        }
        let user = self.user.clone().filter(|_| needs.locked_bytes > 0);
        if system.read(LIMITS) != user.as_deref().map(limits) {
            steps.push(Step::Limit(user));
        }
        Ok(steps)
    }

    fn plan_nic(&self, nic: &Nic<'_>, steps: &mut Vec<Step>) -> Result<()> {
        let address = &nic.address;
        let said = |(finding, remedy)| anyhow!("{finding}; {remedy}");
        nic.check_presence().map_err(said)?;
        if !nic.needs_vfio() {
            return self.needs.check_sharing(nic).map_err(said);
        }
        if let Some(interface) = nic.default_interface().filter(|_| !self.may_take_default_route) {
            bail!(
                "{address} is {interface}, which carries the default route, so taking it may cut this host off; use another NIC, or --force"
            );
        }
        if self.needs.is_without_iommu(nic) {
            check_no_iommu_mode(self.system).map_err(said)?;
        } else {
            nic.check_group(&self.needs.nics).map_err(said)?;
        }
        if nic.driver().as_deref() != Some(VFIO) {
            steps.push(Step::Bind(address.clone()));
        }
        if let Some(user) = &self.user {
            let id = user_id(user)
                .with_context(|| format!("there is no user {user}; name another with --user"))?;
            if nic.group_file().and_then(|file| file.metadata().ok()).is_none_or(|file| file.uid() != id) {
                steps.push(Step::Grant { nic: address.clone(), user: user.clone(), id });
            }
        }
        Ok(())
    }

    fn take(&self, step: &Step, record: &mut Record) -> Result<()> {
        let system = self.system;
        match step {
            Step::Pages { to, before } => {
                self.resize(to.pool, to.added as i64 - *before as i64)?;
                record.pages.retain(|reserved| reserved.pool != to.pool);
                record.pages.extend(self.needs.pages.contains_key(&to.pool).then_some(*to));
            }
            Step::NoIommu(is_on) => {
                load_vfio(system)?;
                system.write(NO_IOMMU_MODE, if *is_on { "Y" } else { "N" })?;
                record.no_iommu = *is_on;
            }
            Step::Bind(nic) => {
                Nic::new(system, nic).bind(true)?;
                record.nics.insert(nic.clone());
            }
            Step::Unbind(nic) => {
                Nic::new(system, nic).bind(false)?;
                record.nics.remove(nic);
            }
            Step::Grant { nic, id, .. } => {
                let file = Nic::new(system, nic).group_file().context("it has no group")?;
                std::os::unix::fs::chown(file, Some(*id), None)?;
            }
            Step::Limit(Some(user)) => {
                system.path(LIMITS).parent().map_or(io::Result::Ok(()), fs::create_dir_all)?;
                system.write(LIMITS, &(limits(user) + "\n"))?;
            }
            Step::Limit(None) => fs::remove_file(system.path(LIMITS))?,
        }
        Ok(())
    }

    /// All or nothing. Pages that are in use and were given back already do not count.
    fn resize(&self, pool: PagePool, by: i64) -> Result<()> {
        let system = self.system;
        let file = self.system.pool_file(pool, "nr");
        let kept = || {
            system.pages(pool, "nr").unwrap_or(0).saturating_sub(system.pages(pool, "surplus").unwrap_or(0))
        };
        let before = kept();
        let wanted = before.saturating_add_signed(by);
        system.write(&file, &wanted.to_string())?;
        if kept() < wanted {
            let _ = system.write("proc/sys/vm/compact_memory", "1");
            system.write(&file, &wanted.to_string())?;
        }
        let found = kept();
        if found < wanted {
            system.write(&file, &before.to_string())?;
        }
        ensure!(
            found >= wanted,
            "the kernel finds only {}; lower `cache.size`, or boot with `hugepagesz={}K hugepages={}:{wanted}`",
            found.saturating_sub(before),
            pool.page_bytes >> 10,
            pool.numa_node
        );
        Ok(())
    }
}

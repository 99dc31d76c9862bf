//! Memory, NICs and the kernel's fast paths.

use super::finding::{Finding, Level};
use crate::host::{NO_IOMMU_RISK, Needs, Nic, PagePool, System, VFIO, check_model, check_no_iommu_mode};
use rustix::fs::{Access, access};
use std::{sync::Arc, task::Waker};
use tailcast_config::{
    Config, DiskIo, PortKind,
    units::{shell_word, size},
};
use tailcast_verbs::{Choice, Device, try_connection};

/// Without `--config` it would prepare the host for the package's config.
fn prepare_command(config: &Config) -> String {
    match config.path.as_deref().filter(|_| !config.is_packaged()) {
        Some(path) => format!("tailcast host prepare --config {}", shell_word(path)),
        None => "tailcast host prepare".into(),
    }
}

fn prepare(config: &Config) -> String {
    let by_service = if config.is_packaged() { ", or start the service, which does that" } else { "" };
    format!("run `{}` as root{by_service}", prepare_command(config))
}

pub fn hugepages(system: &System, config: &Config, needs: &Needs, is_running: bool) -> Vec<Finding> {
    let check = |(&pool, &needed): (&PagePool, &u64)| match system.pages(pool, "free") {
        _ if is_running => Finding::ok("hugepages", format!("the running node has its {pool}")),
        None => Finding::failure(
            "hugepages",
            format!("this machine has no {pool}"),
            "choose another `cache.page_size`",
        ),
        Some(free) if free < needed => Finding::failure(
            "hugepages",
            format!("{needed} {pool} are needed, and {free} are free"),
            prepare(config),
        ),
        Some(free) => Finding::ok("hugepages", format!("{needed} {pool} are needed, and {free} are free")),
    };
    let unused = needs.pages.is_empty().then(|| Finding::ok("hugepages", "the config uses none"));
    needs.pages.iter().map(check).chain(unused).collect()
}

pub fn nics(system: &System, config: &Config, needs: &Needs) -> Vec<Finding> {
    let unused = needs.nics.is_empty().then(|| Finding::ok("driver", "the config names no PCI device"));
    needs
        .nics
        .iter()
        .flat_map(|address| nic(&Nic::new(system, address), config, needs))
        .chain(unused)
        .collect()
}

fn nic(nic: &Nic<'_>, config: &Config, needs: &Needs) -> Vec<Finding> {
    let address = &nic.address;
    let driver = nic.driver().unwrap_or("no driver".into());
    if let Err((finding, remedy)) = nic.check_presence() {
        return vec![Finding::failure("driver", finding, remedy)];
    }
    let of_model =
        check_model(nic, config).err().map(|(finding, remedy)| Finding::failure("driver", finding, remedy));
    if !nic.needs_vfio() {
        let shared = match needs.check_sharing(nic) {
            Ok(()) => {
                Finding::ok("driver", format!("{address} stays with {driver}, through which DPDK drives it"))
            }
            Err((finding, remedy)) => Finding::failure("driver", finding, remedy),
        };
        return [shared].into_iter().chain(of_model).collect();
    }
    let is_without_iommu = needs.is_without_iommu(nic);
    let group = if is_without_iommu {
        check_no_iommu_mode(nic.system()).map(|()| None)
    } else {
        nic.check_group(&[]).map(Some)
    };
    let group = match group {
        Ok(None) => Finding::warning(
            "iommu",
            format!("{address} runs without an IOMMU, so {NO_IOMMU_RISK}"),
            "run nothing else on this machine, or use `port.kind = \"xdp\"`",
        ),
        Ok(Some(group)) => Finding::ok("iommu", format!("nothing else uses IOMMU group {group}")),
        Err((finding, remedy)) => Finding::failure("iommu", finding, remedy),
    };
    let closed = nic.group_file().filter(|file| access(file, Access::READ_OK | Access::WRITE_OK).is_err());
    let bound = match (nic.default_interface(), closed) {
        (Some(interface), _) => Finding::failure(
            "driver",
            format!("{address} is {interface}, which carries the default route"),
            format!("use another NIC, or `{} --force`", prepare_command(config)),
        ),
        _ if driver != VFIO => {
            Finding::failure("driver", format!("{address} is bound to {driver}, not {VFIO}"), prepare(config))
        }
        (_, Some(file)) => Finding::failure(
            "driver",
            format!("this user cannot open {}", file.display()),
            format!("run this as the node's user, or name that to `{} --user NAME`", prepare_command(config)),
        ),
        _ => Finding::ok("driver", format!("{address} is bound to {VFIO}")),
    };
    [group, bound].into_iter().chain(of_model).collect()
}

pub fn locked_memory(system: &System, config: &Config, needs: &Needs) -> Option<Finding> {
    let needed = Some(needs.locked_bytes).filter(|bytes| *bytes > 0)?;
    let locker = if config.port.kind == PortKind::Xdp { "AF_XDP" } else { "VFIO" };
    Some(match system.lock_limit().filter(|limit| *limit < needed) {
        Some(limit) => Finding::failure(
            "memlock",
            format!("{locker} locks up to {}, and the limit is {}", size(needed), size(limit)),
            format!(
                "use the systemd unit, or run `{} --user NAME` and log in again",
                prepare_command(config)
            ),
        ),
        None => Finding::ok("memlock", format!("{locker} may lock the {} that it needs", size(needed))),
    })
}

pub fn io_uring(config: &Config) -> Finding {
    let options = tailcast_store::DiskOptions { try_io_uring: true, ..Default::default() };
    let works = || tailcast_store::Disk::<()>::new(options, Waker::noop().clone()).doorbell().is_some();
    match config.disk.io {
        DiskIo::Threads => Finding::ok("io_uring", "the config asks for threads instead"),
        _ if works() => Finding::ok("io_uring", "the kernel allows it"),
        io => Finding {
            level: if io == DiskIo::IoUring { Level::Failure } else { Level::Warning },
            ..Finding::warning(
                "io_uring",
                "the kernel refuses it",
                "set kernel.io_uring_disabled to 0, and allow it in any seccomp filter",
            )
        },
    }
}

pub fn rdma(system: &System, config: &Config) -> Finding {
    let device =
        Device::open(&config.rdma).map(Arc::new).and_then(|device| try_connection(&device).map(|()| device));
    match (device, system.lock_limit().filter(|limit| *limit < config.cache.bytes())) {
        (Ok(device), None) => Finding::ok("rdma", format!("consumers can read by {device}")),
        (Ok(device), Some(limit)) => Finding::warning(
            "rdma",
            format!("{device} can lock only {} of the cache", size(limit)),
            "raise `ulimit -l`, as the systemd unit does",
        ),
        (Err(error), _) if matches!(config.rdma, Choice::Named { .. }) => Finding::of_error(
            "rdma",
            Level::Failure,
            &error.to_string(),
            "correct `rdma`, or bring the port up",
        ),
        (Err(error), _) => Finding::ok("rdma", format!("not used: {error}")),
    }
}

//! Kinds of file system: those on which many files can share a sync and large appends can bypass the page cache, and
//! those that another machine serves.

use rustix::{
    fs::{StatFs, statfs},
    system::uname,
};
use std::{os::unix::fs::MetadataExt, path::Path, sync::LazyLock};

/// From `linux/magic.h`. On a network file system each file costs a round trip anyway, and FUSE ignores `syncfs`.
const EXT4: u32 = 0xEF53;
const XFS: u32 = 0x5846_5342;
const BTRFS: u32 = 0x9123_683E;
const F2FS: u32 = 0xF2F5_2010;
const OVERLAY: u32 = 0x794C_7630;
const TMPFS: u32 = 0x0102_1994;
const ZFS: u32 = 0x2FC1_2FC1;
/// An earlier `syncfs` does not report every failure.
const FIRST_KERNEL: (u32, u32) = (5, 17);

static IS_KERNEL_FIT: LazyLock<bool> =
    LazyLock::new(|| version(&uname().release().to_string_lossy()) >= Some(FIRST_KERNEL));

/// One such file system.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Device(pub u64);

impl Device {
    /// The one that holds `directory`, if it is of that kind. It blocks.
    pub fn of(directory: &Path) -> Option<Self> {
        let kind = kind_of(&statfs(directory).ok()?);
        let is_fit = *IS_KERNEL_FIT && [EXT4, XFS].contains(&kind);
        Some(Self(directory.metadata().ok().filter(|_| is_fit)?.dev()))
    }
}

#[allow(clippy::unnecessary_cast, reason = "the field's type depends on the platform")]
fn kind_of(file_system: &StatFs) -> u32 {
    file_system.f_type as u32
}

/// Any kind that is not known to lie on this host's own disks.
pub(crate) fn is_remote_kind(file_system: &StatFs) -> bool {
    ![EXT4, XFS, BTRFS, F2FS, OVERLAY, TMPFS, ZFS].contains(&kind_of(file_system))
}

/// Whether another machine or process may serve `directory`, so that any call on it can block. This one can too.
pub fn is_remote(directory: &Path) -> bool {
    statfs(directory).is_ok_and(|file_system| is_remote_kind(&file_system))
}

fn version(release: &str) -> Option<(u32, u32)> {
    let mut numbers = release.split(|letter: char| !letter.is_ascii_digit()).map(str::parse);
    Some((numbers.next()?.ok()?, numbers.next()?.ok()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_old_kernel_and_a_file_system_of_another_kind_do_not_count() {
        let releases = ["5.14.0-427.el9.x86_64", "5.17-rc1", "6.1.0-18-amd64", "odd"];
        assert_eq!(
            releases.map(|release| version(release) >= Some(FIRST_KERNEL)),
            [false, true, true, false]
        );
        assert_eq!(Device::of(Path::new("/proc")), None);
    }
}

//! The file systems on which many files can share a sync, and large appends can bypass the page cache.

use rustix::{fs::statfs, system::uname};
use std::{os::unix::fs::MetadataExt, path::Path, sync::LazyLock};

/// From `linux/magic.h`. On a network file system each file costs a round trip anyway, and FUSE ignores `syncfs`.
const EXT4: i64 = 0xEF53;
const XFS: i64 = 0x5846_5342;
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
        #[allow(
            clippy::useless_conversion,
            clippy::unnecessary_fallible_conversions,
            reason = "the field's type depends on the platform"
        )]
        let kind = i64::try_from(statfs(directory).ok()?.f_type).ok()?;
        let is_fit = *IS_KERNEL_FIT && [EXT4, XFS].contains(&kind);
        Some(Self(directory.metadata().ok().filter(|_| is_fit)?.dev()))
    }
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

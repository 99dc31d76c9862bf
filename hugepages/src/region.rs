//! A memory file that its maker can write and everyone else can only read.

use crate::Writable;
use rustix::fs::{MemfdFlags, SealFlags, fcntl_add_seals, memfd_create};
use std::{
    fs::File,
    io,
    os::fd::{AsFd, BorrowedFd},
};

/// The size of the usual hugepage.
pub const PAGE_BYTES: u64 = 2 << 20;
pub const SMALL_PAGE_BYTES: u64 = 4096;

/// The memory behind a region.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Backing {
    /// Reserved 2 MiB pages. The kernel sets them aside when the region is made, and zeroes each when it is first used.
    Hugetlb,
    /// The same with 1 GiB pages.
    Gigantic,
    /// Ordinary pages, allocated when first written.
    Ordinary,
}

impl Backing {
    /// The unit in which its large regions are sized.
    pub fn page_bytes(self) -> u64 {
        if self == Self::Gigantic { 1 << 30 } else { PAGE_BYTES }
    }

    pub(crate) fn file(self, bytes: u64) -> io::Result<File> {
        let huge = match self {
            Self::Hugetlb => MemfdFlags::HUGETLB | MemfdFlags::HUGE_2MB,
            Self::Gigantic => MemfdFlags::HUGETLB | MemfdFlags::HUGE_1GB,
            Self::Ordinary => MemfdFlags::empty(),
        };
        let file =
            File::from(memfd_create("tailcast", MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING | huge)?);
        file.set_len(bytes)?;
        Ok(file)
    }
}

/// A zeroed region. Its descriptor may be passed to readers: seals forbid every write but through `memory`.
#[derive(Debug)]
pub struct Region {
    file: File,
    memory: Writable,
}

impl Region {
    /// Makes a region of `bytes`, rounded up to whole pages.
    pub fn create(backing: Backing, bytes: u64) -> io::Result<Self> {
        Self::sealed(backing, bytes, SealFlags::FUTURE_WRITE)
    }

    /// Makes a page of pins, which its reader can write too.
    pub fn for_pins() -> io::Result<Self> {
        Self::sealed(Backing::Ordinary, SMALL_PAGE_BYTES, SealFlags::empty())
    }

    fn sealed(backing: Backing, bytes: u64, seals: SealFlags) -> io::Result<Self> {
        let page = if backing == Backing::Ordinary { SMALL_PAGE_BYTES } else { backing.page_bytes() };
        let file = backing.file(bytes.next_multiple_of(page))?;
        let memory = Writable::map(&file)?;
        fcntl_add_seals(&file, SealFlags::SHRINK | SealFlags::GROW | SealFlags::SEAL | seals)?;
        Ok(Self { file, memory })
    }

    pub fn memory(&self) -> &Writable {
        &self.memory
    }
}

impl AsFd for Region {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::View;
    use std::os::unix::fs::FileExt;

    #[test]
    fn a_shared_descriptor_reads_but_cannot_write_or_resize() {
        let region = Region::create(Backing::Ordinary, 1).unwrap();
        let shared = File::from(region.as_fd().try_clone_to_owned().unwrap());
        assert!(shared.write_at(b"x", 0).is_err());
        assert!(shared.set_len(0).is_err());
        assert!(Writable::map(&shared).is_err());
        let view = View::open(shared.into()).unwrap();
        region.memory().store(64, 7);
        assert_eq!(view.load(64), 7);
    }

    #[test]
    fn an_unsealed_file_is_refused() {
        assert!(View::open(Backing::Ordinary.file(PAGE_BYTES).unwrap().into()).is_err());
    }
}

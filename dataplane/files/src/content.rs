//! A file's bytes, and the two ends of them by which a generation is known.

use crate::listing::ListedFile;
use flate2::read::MultiGzDecoder;
use std::{
    fs::File,
    io::{self, Read},
    os::unix::fs::FileExt,
    sync::Arc,
};
use tailcast_proto::files::Fingerprint;

pub(crate) const END_BYTES: usize = 1024;

/// Reads a file that others read too.
pub(crate) struct FileCursor(Arc<File>, u64);

impl Read for FileCursor {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        self.0.read_at(out, self.1).inspect(|len| self.1 += *len as u64)
    }
}

pub(crate) enum Content {
    Plain(Arc<File>),
    /// It can only be read forward, and is at this offset.
    Gzip(Box<MultiGzDecoder<FileCursor>>, u64),
}

impl Content {
    /// What was written to a rotated file. `None` for an archive that we cannot open.
    pub fn written_to(listed: &ListedFile, file: &Arc<File>) -> Option<Self> {
        match listed.path.ends_with(".gz") {
            true => Some(Self::Gzip(MultiGzDecoder::new(FileCursor(file.clone(), 0)).into(), 0)),
            false => (!listed.is_archive()).then(|| Self::Plain(file.clone())),
        }
    }

    /// An archive's is not known.
    pub fn len(&self) -> io::Result<u64> {
        if let Self::Plain(file) = self { Ok(file.metadata()?.len()) } else { Ok(u64::MAX) }
    }

    /// Fewer bytes only at the end.
    pub fn read(&mut self, offset: u64, len: u64) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(len as usize);
        match self {
            Self::Plain(file) => FileCursor(file.clone(), offset).take(len).read_to_end(&mut bytes)?,
            Self::Gzip(archive, at) => {
                io::copy(&mut archive.take(offset.saturating_sub(*at)), &mut io::sink())?;
                archive.take(len).read_to_end(&mut bytes).inspect(|read| *at = offset + *read as u64)?
            }
        };
        Ok(bytes)
    }
}

/// The first and the last bytes of a run.
#[derive(Clone, Default)]
pub(crate) struct Ends {
    pub first: Vec<u8>,
    last: Vec<u8>,
}

impl Ends {
    /// Of the first `len` bytes, and whether there are that many. `None` if they do not begin as `fingerprint` says.
    pub fn read(
        content: &mut Content,
        len: u64,
        fingerprint: Fingerprint,
    ) -> io::Result<Option<(Self, bool)>> {
        let mut ends = Self::default();
        let first_len = len.min(END_BYTES as u64);
        ends.push(&content.read(0, first_len)?);
        if (ends.first.len() as u64) < first_len {
            return Ok(Some((ends, false)));
        }
        if ends.fingerprint()[0] != fingerprint[0] {
            return Ok(None);
        }
        let from = len.saturating_sub(END_BYTES as u64).max(first_len);
        let rest = match content.read(from, len - from) {
            // An archive that is still being written.
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => return Ok(Some((ends, false))),
            rest => rest?,
        };
        ends.push(&rest);
        Ok(Some((ends, rest.len() as u64 == len - from)))
    }

    pub fn push(&mut self, bytes: &[u8]) {
        self.first.extend_from_slice(&bytes[..bytes.len().min(END_BYTES - self.first.len())]);
        self.last.extend_from_slice(&bytes[bytes.len().saturating_sub(END_BYTES)..]);
        self.last.drain(..self.last.len().saturating_sub(END_BYTES));
    }

    pub fn fingerprint(&self) -> Fingerprint {
        [&self.first, &self.last].map(|end| tailcast_proto::checksum::of(end))
    }
}

//! The marker that names a shard's oldest file, so that a lost file is not taken for one that retention has dropped.
//!
//! It is an empty file that is named like the one that it stands for. So whoever trims that file removes the marker
//! first, also in an earlier release. Without a marker nothing is known, which is why no failure here is an error.

use std::{
    fs::{self, File},
    path::Path,
};
use tailcast_proto::{FileName, Mark, Offset, Sequence, Time};

const EXTENSION: &str = "first";
/// Stands for a shard's very first file before it has a name.
const UNNAMED: FileName =
    FileName { start: Mark { offset: Offset(0), sequence: Sequence(0) }, created: Time(0) };

fn marked(directory: &Path) -> Option<FileName> {
    let name = |entry: fs::DirEntry| {
        FileName::parse(&format!("{}log", entry.file_name().to_str()?.strip_suffix(EXTENSION)?))
    };
    fs::read_dir(directory).ok()?.flatten().filter_map(name).min()
}

/// The file that the shard should begin with, if that is gone and `first` is the oldest that is left. It blocks.
pub fn lost_first_file(directory: &Path, first: FileName) -> Option<FileName> {
    marked(directory).filter(|marked| marked.start.offset < first.start.offset)
}

/// `first` is the oldest file, unless there has been none.
pub(crate) fn mark(directory: &Path, first: Option<FileName>) {
    let first = first.unwrap_or(UNNAMED);
    if marked(directory).is_none_or(|marked| marked.start.offset > first.start.offset) {
        let _ = File::create(directory.join(first.to_string()).with_extension(EXTENSION));
    }
}

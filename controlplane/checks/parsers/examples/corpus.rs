//! Writes each fuzzer's samples into a directory of its name, under the one that is given.

use std::{env, fs, io, path::PathBuf};
use tailcast_parsers::{ethernet, kafka, kept, shard, typed, wire};

fn main() -> io::Result<()> {
    let root = PathBuf::from(env::args_os().nth(1).ok_or_else(|| io::Error::other("name a directory"))?);
    for (name, samples) in [
        ("wire", wire::samples()),
        ("ethernet", ethernet::samples()),
        ("kafka", kafka::samples()),
        ("shard", shard::samples()),
        ("kept", kept::samples()),
        ("typed", typed::samples()),
    ] {
        fs::create_dir_all(root.join(name))?;
        for (number, sample) in samples.iter().enumerate() {
            fs::write(root.join(name).join(format!("sample-{number}")), sample)?;
        }
    }
    Ok(())
}

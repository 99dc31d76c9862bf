//! Records as `consume --format binary` writes them.

use super::{
    record::{EMPTY, Incoming},
    source::Source,
};
use crate::format::ABSENT;
use anyhow::{Context, Result, ensure};
use std::io::Read;
use tailcast_client::MAX_RECORD_BYTES;

pub(super) fn read(source: &mut Source) -> Result<Option<Incoming>> {
    if !source.begin("record")? {
        return Ok(None);
    }
    source.finish(1);
    let mut header = [[0; 4]; 3];
    let cut = "is cut short; check what wrote it";
    source.reader().read_exact(header.as_flattened_mut()).context(cut)?;
    let [shard, key, value] =
        header.map(|word| Some(u32::from_le_bytes(word)).filter(|word| *word != ABSENT));
    // `consume` always names a shard, so without one these are only bytes that are all ones.
    ensure!(shard.or(key).or(value).is_some(), EMPTY);
    let mut read = |len: u32| {
        ensure!(
            len as usize <= MAX_RECORD_BYTES,
            "claims {len} bytes, which is over the limit of 32 MiB; check that it is in the binary format"
        );
        let mut bytes = vec![0; len as usize];
        source.reader().read_exact(&mut bytes).context(cut).map(|()| bytes)
    };
    Ok(Some(Incoming {
        shard,
        key: key.map(&mut read).transpose()?,
        value: value.map(&mut read).transpose()?,
        ..Incoming::default()
    }))
}

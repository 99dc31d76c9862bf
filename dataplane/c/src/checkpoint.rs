//! The handle of a checkpoint, which lends its text and its positions.

use crate::{
    handles::{self, Handle},
    pointers::{Text, out},
    status::{Status, c_string, call},
};
use std::{collections::BTreeMap, ffi::CString, mem::MaybeUninit};
use tailcast_client as rust;

/// Where a consumer has got to. It is valid in every cluster, and never changes. Threads may share it.
pub struct Checkpoint {
    checkpoint: rust::Checkpoint,
    text: CString,
    positions: Vec<Position>,
    /// What the positions point to.
    _names: Vec<CString>,
}

/// Where a checkpoint stands in one shard.
#[repr(C)]
pub struct Position {
    stream: Text,
    /// The sequence of the next record. After a start at a time or at the end, the first record may be a later one.
    sequence: u64,
    shard: u32,
}

impl Handle for Checkpoint {
    const NAME: &str = "checkpoint";
}

impl Checkpoint {
    pub(crate) fn new(checkpoint: rust::Checkpoint) -> Self {
        let mut names = BTreeMap::new();
        let positions = checkpoint.positions().map(|it| Position {
            stream: Text::lend(names.entry(it.stream).or_insert_with(|| c_string(it.stream))),
            sequence: it.sequence,
            shard: it.shard,
        });
        let positions = positions.collect();
        let _names = names.into_values().collect();
        Self { text: c_string(&checkpoint.to_string()), positions, _names, checkpoint }
    }

    pub(crate) fn get(&self) -> &rust::Checkpoint {
        &self.checkpoint
    }
}

/// Reads the text of a checkpoint, of up to 256 MiB, which a client in any language or the command has written.
#[unsafe(no_mangle)]
pub extern "C" fn tailcast_checkpoint_parse(
    text: Text,
    checkpoint: Option<&mut MaybeUninit<*mut Checkpoint>>,
) -> Status {
    call(|| handles::create(checkpoint, || Ok(Checkpoint::new(text.get("checkpoint's text")?.parse()?))))
}

/// Lends the checkpoint's text until the checkpoint is freed. Store it together with the effects of its records.
#[unsafe(no_mangle)]
pub extern "C" fn tailcast_checkpoint_text(
    checkpoint: *const Checkpoint,
    text: Option<&mut MaybeUninit<Text>>,
) -> Status {
    call(|| {
        out(text, "text")?.write(Text::lend(&handles::get(checkpoint)?.text));
        Ok(())
    })
}

/// Lends the checkpoint's positions, by stream and then by shard, until the checkpoint is freed.
#[unsafe(no_mangle)]
pub extern "C" fn tailcast_checkpoint_positions(
    checkpoint: *const Checkpoint,
    positions: Option<&mut MaybeUninit<*const Position>>,
    count: Option<&mut MaybeUninit<usize>>,
) -> Status {
    call(|| {
        let checkpoint = handles::get(checkpoint)?;
        out(positions, "positions")?.write(checkpoint.positions.as_ptr());
        out(count, "count")?.write(checkpoint.positions.len());
        Ok(())
    })
}

/// Frees a checkpoint.
#[unsafe(no_mangle)]
pub extern "C" fn tailcast_checkpoint_free(checkpoint: *mut Checkpoint) -> Status {
    call(|| handles::free(checkpoint))
}

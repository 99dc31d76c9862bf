//! The protocols of slots and pins under the interleavings and the stale loads that loom finds.
//!
//! They are the real `slab.rs` and `pin.rs`, over a memory with the orderings of `mapping.rs`, whose bulk copies are relaxed bytes.

#[allow(dead_code, reason = "only the protocol is used")]
#[path = "../src/slab.rs"]
mod slab;

#[path = "../src/pin.rs"]
mod pin;

use loom::sync::atomic::{AtomicU8, AtomicU64, Ordering, fence};
use pin::SlotRun;
use slab::{Found, Key, Slab, SlotHeader};
use std::sync::{Arc, atomic::AtomicUsize};

/// Unless LOOM_MAX_PREEMPTIONS says otherwise.
const PREEMPTIONS: usize = 4;
const CAPACITY: usize = 2;
const VALUE_AT: usize = 64;
const OLD: Key = [1, 1, 1, 1];
const NEW: Key = [1, 1, 1, 2];

#[derive(Default)]
struct View {
    words: [AtomicU64; SlotHeader::BYTES / 8],
    value: [AtomicU8; CAPACITY],
}

type Writable = View;

impl View {
    fn load(&self, at: usize) -> u64 {
        let value = self.words[at / 8].load(Ordering::Relaxed);
        fence(Ordering::Acquire);
        value
    }

    fn load_all<const N: usize>(&self, at: usize) -> [u64; N] {
        let words = std::array::from_fn(|word| self.words[at / 8 + word].load(Ordering::Relaxed));
        fence(Ordering::Acquire);
        words
    }

    fn store(&self, at: usize, value: u64) {
        self.words[at / 8].store(value, Ordering::Release);
    }

    fn copy_out(&self, at: usize, out: &mut [u8]) {
        out.iter_mut()
            .zip(&self.value[at - VALUE_AT..])
            .for_each(|(to, from)| *to = from.load(Ordering::Relaxed));
    }

    fn copy_in(&self, at: usize, bytes: &[u8]) {
        bytes
            .iter()
            .zip(&self.value[at - VALUE_AT..])
            .for_each(|(from, to)| to.store(*from, Ordering::Relaxed));
    }
}

/// The slot holds `[7]` under `OLD`, with checksum 1. A read of `key` during `write` gives nothing or one of
/// `allowed`, and each of those is given by some execution.
fn race(write: fn(&Slab, &View), key: Key, allowed: &'static [(&'static [u8], u32)]) {
    let seen = Arc::new(AtomicUsize::new(0));
    let seeing = seen.clone();
    let mut model = loom::model::Builder::new();
    model.preemption_bound.get_or_insert(PREEMPTIONS);
    model.check(move || {
        let memory = Arc::new(View::default());
        let slab = Slab::new(0, 1, CAPACITY);
        let seen = seeing.clone();
        slab.replace(&memory, 0, &OLD, &[7], 1);
        let shared = memory.clone();
        let reader = loom::thread::spawn(move || {
            let mut out = [0; CAPACITY];
            if let Some(found) = slab.read(&shared, 0, &key, 0, &mut out) {
                let got = (&out[..found.copied], found.checksum);
                let which = allowed.iter().position(|whole| *whole == got);
                seen.fetch_or(
                    1 << which.unwrap_or_else(|| panic!("a torn read: {got:?}")),
                    Ordering::Relaxed,
                );
            }
        });
        write(&slab, &memory);
        reader.join().unwrap();
    });
    assert_eq!(seen.load(Ordering::Relaxed), (1 << allowed.len()) - 1);
}

#[test]
fn a_replaced_value_is_read_whole() {
    race(|slab, memory| slab.replace(memory, 0, &OLD, &[8, 9], 2), OLD, &[(&[7], 1), (&[8, 9], 2)]);
}

#[test]
fn a_recycled_slot_never_gives_one_keys_bytes_for_another() {
    race(|slab, memory| slab.replace(memory, 0, &NEW, &[8, 9], 2), OLD, &[(&[7], 1)]);
    race(|slab, memory| slab.replace(memory, 0, &NEW, &[8, 9], 2), NEW, &[(&[8, 9], 2)]);
}

#[test]
fn a_length_never_runs_ahead_of_its_suffix() {
    race(|slab, memory| slab.extend(memory, 0, 1, &[8], 2), OLD, &[(&[7], 1), (&[7, 8], 2)]);
}

/// A reader that pins `[7]` under `OLD` reads it in place, while the writer gives its slot to `NEW` if it may. Some
/// execution refuses the reader, some the writer, and some lets one follow the other.
#[test]
fn a_pinned_slot_is_never_reused() {
    const RUN: SlotRun = SlotRun { slab: 1, first: 0, count: 1 };
    let seen = Arc::new(AtomicUsize::new(0));
    let seeing = seen.clone();
    let mut model = loom::model::Builder::new();
    model.preemption_bound.get_or_insert(PREEMPTIONS - 1);
    model.check(move || {
        let memory = Arc::new(View::default());
        let page = Arc::new(View::default());
        let slab = Slab::contiguous(0, 1, CAPACITY);
        slab.replace(&memory, 0, &OLD, &[7], 1);
        let shared = (memory.clone(), page.clone());
        let reader = loom::thread::spawn(move || {
            let (memory, page) = shared;
            let lent = pin::pin((&page, 0), (&slab, &memory), RUN, |_| OLD, |_| ());
            let mut bytes = [0; CAPACITY];
            memory.copy_out(VALUE_AT, &mut bytes[..lent]);
            assert!(
                lent == 0 || bytes[..lent] == [7],
                "violated: a pinned slot was reused, and holds {bytes:?}"
            );
            pin::unpin(&page, 0);
            lent > 0
        });
        let is_reused = pin::reclaim((&slab, &memory), RUN, 1, [&*page].into_iter()) == 1;
        if is_reused {
            slab.replace(&memory, 0, &NEW, &[8, 9], 2);
        }
        let was_lent = reader.join().unwrap();
        seeing.fetch_or(1 << (2 * usize::from(was_lent) + usize::from(is_reused)), Ordering::Relaxed);
    });
    assert_eq!(seen.load(Ordering::Relaxed) >> 1, 0b111);
}

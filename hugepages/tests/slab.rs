//! Slots in real memory.

use std::sync::atomic::{AtomicBool, Ordering};
use tailcast_hugepages::{Backing, Found, Region, Slab};

#[test]
fn a_reader_never_accepts_a_torn_value() {
    let region = Region::create(Backing::Ordinary, 8192).unwrap();
    let memory = region.memory();
    let slab = Slab::new(0, 1, 4096);
    let done = AtomicBool::new(false);
    let torn = std::thread::scope(|scope| {
        scope.spawn(|| {
            for fill in (0..=255u8).cycle().take_while(|_| !done.load(Ordering::Relaxed)) {
                slab.replace(memory, 0, &[1; 4], &[fill; 2048], fill.into());
                slab.extend(memory, 0, 2048, &[fill; 2048], fill.into());
            }
        });
        let mut out = [0; 4096];
        let reads = std::iter::repeat_with(|| {
            let found = slab.read(memory, 0, &[1; 4], 0, &mut out)?;
            Some(out[..found.copied].iter().any(|byte| u32::from(*byte) != found.checksum))
        });
        let torn = reads.flatten().take(50_000).filter(|torn| *torn).count();
        done.store(true, Ordering::Relaxed);
        torn
    });
    assert_eq!(torn, 0);
}

#[test]
fn a_read_takes_a_suffix_and_checks_the_whole_key() {
    let region = Region::create(Backing::Ordinary, 8192).unwrap();
    let memory = region.memory();
    let slab = Slab::new(0, 2, 64);
    let mut out = [0; 8];
    slab.replace(memory, 1, &[1, 2, 3, 4], b"abcdef", 9);
    assert_eq!(
        slab.read(memory, 1, &[1, 2, 3, 4], 4, &mut out),
        Some(Found { copied: 2, len: 6, checksum: 9 })
    );
    assert_eq!(&out[..2], b"ef");
    assert_eq!(slab.read(memory, 1, &[1, 2, 3, 5], 0, &mut out), None);
    assert_eq!(slab.read(memory, 2, &[1, 2, 3, 4], 0, &mut out), None);
}

//! Test data, and comparing it.

/// About `bytes` of lines that hold every byte but the newline: empty ones, short ones, and some of many chunks.
pub fn lines(seed: u64, bytes: usize) -> Vec<u8> {
    let (mut rng, mut text) = (fastrand::Rng::with_seed(seed), Vec::new());
    while text.len() < bytes {
        let longest = [0, 100, 100, 2000, 2000, 2000, 2000, 40_000][rng.usize(..8)];
        let len = rng.usize(..=longest);
        text.extend(std::iter::repeat_with(|| rng.u8(..)).filter(|byte| *byte != b'\n').take(len));
        text.push(b'\n');
    }
    text
}

pub fn count(lines: &[u8]) -> usize {
    lines.iter().filter(|byte| **byte == b'\n').count()
}

#[track_caller]
pub fn assert_same(got: &[u8], expected: &[u8], what: &str) {
    if got != expected {
        let at = got.iter().zip(expected).take_while(|(a, b)| a == b).count();
        panic!("{what}: got {} bytes for {}, differing from byte {at}", got.len(), expected.len());
    }
}

/// One line for each number, of about a hundred bytes.
pub fn numbered(range: std::ops::Range<usize>) -> Vec<u8> {
    range
        .flat_map(|number| format!("{number:07} {}\n", "of a numbered line".repeat(5)).into_bytes())
        .collect()
}

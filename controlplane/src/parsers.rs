//! What must hold for any bytes in a file that a user writes. A seeded test and a fuzzer call it.

use std::io::Cursor;
use tailcast_config::{agent, topology};
use tailcast_records::{CsvLayout, Input, Layout};

/// Panics unless each parser takes the bytes, or says where they are wrong.
pub fn check(bytes: &[u8]) {
    let topology = topology::parse(bytes);
    if let Ok(topology) = &topology {
        assert_eq!(topology::parse(topology::text(topology).as_bytes()).as_ref(), Ok(topology));
    }
    for mistake in
        [tailcast_config::parse(bytes).err(), agent::parse(bytes).err(), topology.err()].iter().flatten()
    {
        assert!(mistake.starts_with("line "), "{mistake}");
    }
    let csv = Layout::Csv(CsvLayout { key_column: Some("key".into()), ..CsvLayout::default() });
    for layout in [
        Layout::Raw("=".parse().ok()),
        Layout::Json,
        Layout::Binary,
        Layout::Documents(Some("key".into())),
        csv,
    ] {
        let mut input = Input::new(Box::new(Cursor::new(bytes.to_vec())), "the input".into(), layout, None);
        let end = std::iter::repeat_with(|| input.read())
            .take(bytes.len() + 1)
            .find(|next| !matches!(next, Ok(Some(_))));
        assert!(
            end.expect("the records end").err().is_none_or(|error| error.to_string().contains("the input"))
        );
    }
}

#[test]
fn any_bytes_are_taken_or_give_an_error_that_says_where() {
    tailcast_parsers::mutations(&tailcast_parsers::typed::samples(), 10_000).for_each(|bytes| check(&bytes));
}

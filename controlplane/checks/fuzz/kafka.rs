#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| tailcast_parsers::kafka::check(bytes));

//! The `key=value` settings in a virtual device's string.

pub(crate) fn given<'a>(device: &'a str, key: &str) -> Option<&'a str> {
    device.split(',').find_map(|pair| pair.strip_prefix(key)?.strip_prefix('='))
}

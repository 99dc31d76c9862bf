//! Subscriptions and assignments, in the layout that Kafka's consumers use among themselves.
//!
//! Each begins with a version. Later versions only add fields at the end, so those that matter here are read from any.

use crate::group::Blob;
use bytes::{Buf, BufMut};

/// The protocol type of a group of consumers.
pub const CONSUMER: &str = "consumer";
/// The length of bytes that are null.
const NULL: i32 = -1;

/// A stream, and some of its shards.
pub type Share = (String, Vec<u32>);

pub fn subscription<'a>(streams: impl ExactSizeIterator<Item = &'a str>) -> Blob {
    encode(streams, put_string)
}

/// `None` if it is no consumer's.
pub fn subscribed(subscription: &Blob) -> Option<Vec<String>> {
    get_list(&mut subscription.0.get(2..)?, get_string)
}

pub fn assignment(shares: &[Share]) -> Blob {
    encode(shares.iter(), |out, (stream, shards)| {
        put_string(out, stream);
        out.put_u32(shards.len() as u32);
        shards.iter().for_each(|shard| out.put_u32(*shard));
    })
}

/// `None` if it is no consumer's. A leader may give a member no bytes for no shards.
pub fn assigned(assignment: &Blob) -> Option<Vec<Share>> {
    let Some(mut fields) = assignment.0.get(2..) else { return Some(Vec::new()) };
    get_list(&mut fields, |bytes| Some((get_string(bytes)?, get_list(bytes, |it| it.try_get_u32().ok())?)))
}

/// Version 0: a list, and no data of the assignor's own.
fn encode<T>(items: impl ExactSizeIterator<Item = T>, put: impl Fn(&mut Vec<u8>, T)) -> Blob {
    let mut out = vec![0; 2];
    out.put_u32(items.len() as u32);
    items.for_each(|item| put(&mut out, item));
    out.put_i32(NULL);
    Blob(out)
}

fn put_string(out: &mut Vec<u8>, text: &str) {
    out.put_u16(text.len() as u16);
    out.put_slice(text.as_bytes());
}

fn get_string(bytes: &mut &[u8]) -> Option<String> {
    let len = bytes.try_get_u16().ok()?;
    Some(str::from_utf8(bytes.split_off(..len.into())?).ok()?.into())
}

fn get_list<T>(bytes: &mut &[u8], get: impl Fn(&mut &[u8]) -> Option<T>) -> Option<Vec<T>> {
    (0..bytes.try_get_u32().ok()?).map(|_| get(bytes)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_fields_of_a_later_version_are_passed_over_and_a_false_count_claims_no_memory() {
        let mut later = subscription(["a", "b"].into_iter());
        later.0[1] = 3;
        later.0.extend([0; 10]);
        assert_eq!(subscribed(&later).unwrap(), ["a", "b"]);
        let shares = vec![("a".to_owned(), vec![0, 2])];
        assert_eq!(assigned(&assignment(&shares)), Some(shares));
        assert_eq!(assigned(&Blob(vec![0, 0, 255, 255, 255, 255])), None);
    }
}

//! Putting a datagram on a link, once its next hop is known.

use super::{
    framing::{Framing, Mac},
    link::Link,
};
use crate::{Ecn, Parts, Route};

/// The payload's `len` bytes are in the link's buffer already.
#[inline]
pub(crate) fn commit(link: &mut impl Link, framing: &Framing, mac: Mac, route: Route, ecn: Ecn, len: usize) {
    let (end, is_offloaded) = (framing.payload_at() + len, link.offloads_checksums());
    let frame = &mut link.buffer().expect("a link lends one buffer until it is committed")[..end];
    framing.put_udp_headers(frame, mac, route, ecn, len);
    if !is_offloaded {
        framing.put_udp_checksum(frame, route.remote.ip(), [&[], &[]]);
    }
    link.commit_datagram(end);
}

/// Returns the datagram's length, if the link has taken it.
#[inline]
pub(crate) fn commit_parts(
    link: &mut impl Link,
    framing: &Framing,
    mac: Mac,
    route: Route,
    parts: &Parts<'_>,
) -> Option<usize> {
    let (end, is_offloaded) = (framing.payload_at() + parts.header.len(), link.offloads_checksums());
    let len = parts.header.len() + parts.body.len() + parts.trailer.len();
    let frame = &mut link.buffer()?[..end];
    framing.put_udp_headers(frame, mac, route, Ecn::default(), len);
    frame[framing.payload_at()..].copy_from_slice(parts.header);
    if !is_offloaded {
        framing.put_udp_checksum(frame, route.remote.ip(), [&parts.loan[parts.body.clone()], parts.trailer]);
    }
    link.commit_parts(end, parts).then_some(len)
}

//! Sealed reads: an envelope round the datagrams of software RMA. docs/formats.md has the bytes.
//!
//! A [`SealingTicket`] is one credential's key to one stream. A request carries the ticket's id and an HMAC, so any loop
//! of the cluster can derive the key and check the request. A reply is encrypted with AES-128-GCM, under a key that
//! comes from the ticket's and from a salt. Each [`Sealer`] draws its own salt and counts its own nonces, so no key and
//! nonce meet twice, whatever is restarted, replicated or sent again. A reply is bound to its request's id, so it
//! cannot be replayed as the answer to another.

use crate::{Holder, KeyId, lock};
use ring::{
    aead::{AES_128_GCM, Aad, LessSafeKey, Nonce, UnboundKey},
    hkdf, hmac,
    rand::{SecureRandom, SystemRandom},
};
use serde::{Deserialize, Serialize};
use std::{
    collections::HashMap,
    fmt,
    sync::{
        Arc, Mutex,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};
use tailcast_proto::Time;

/// The first byte. A datagram that is not sealed has 1 there.
const VERSION: u8 = 2;
const REQUEST: u8 = 1;
const REPLY: u8 = 128;

const ID_BYTES: usize = 24;
const MAC_BYTES: usize = 32;
const TAG_BYTES: usize = 16;
/// Of a reply: the request's id, the salt and the nonce's counter follow the version and the kind.
const SALT_AT: usize = 10;
const COUNTER_AT: usize = 26;
const HEADER_BYTES: usize = 34;
/// Bytes that the envelope adds to a reply.
pub const OVERHEAD: usize = HEADER_BYTES + TAG_BYTES;

/// A ticket ends with the period after the one in which it was given.
const PERIOD_NANOS: u64 = 600_000_000_000;
/// The most that QUIC encrypts under one AES-GCM key (RFC 9001, section 6.6).
const REPLIES_PER_KEY: u64 = 1 << 23;
/// Reply keys that a reader keeps. It needs one for each node.
const MAX_REPLY_KEYS: usize = 1024;

type Salt = [u8; COUNTER_AT - SALT_AT];

/// The credential's key id, and when the ticket ends. It is not secret.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct TicketId(pub(crate) [u8; ID_BYTES]);

impl TicketId {
    pub(crate) fn new(holder: &Holder, now: Time) -> Self {
        let expires = holder.expires.0.min((now.0 / PERIOD_NANOS + 2) * PERIOD_NANOS);
        let mut id = [0; ID_BYTES];
        id[..KeyId::BYTES].copy_from_slice(&holder.key.0);
        id[KeyId::BYTES..].copy_from_slice(&expires.to_le_bytes());
        Self(id)
    }

    pub fn has_expired(&self, now: Time) -> bool {
        self.0.last_chunk().is_none_or(|expires| now.0 > u64::from_le_bytes(*expires))
    }
}

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct SealingTicket {
    pub(crate) id: TicketId,
    pub(crate) key: [u8; 32],
}

impl fmt::Debug for SealingTicket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("SealingTicket(..)")
    }
}

impl SealingTicket {
    fn derive<L: hkdf::KeyType, K: for<'a> From<hkdf::Okm<'a, L>>>(&self, info: &[&[u8]], algorithm: L) -> K {
        let secret = hkdf::Prk::new_less_safe(hkdf::HKDF_SHA256, &self.key);
        secret.expand(info, algorithm).expect("HKDF gives keys of these lengths").into()
    }

    fn request_key(&self) -> hmac::Key {
        self.derive(&[b"request"], hmac::HMAC_SHA256)
    }

    fn reply_key(&self, salt: &Salt) -> LessSafeKey {
        LessSafeKey::new(self.derive::<_, UnboundKey>(&[b"reply", salt], &AES_128_GCM))
    }
}

fn nonce(header: &[u8]) -> Nonce {
    let mut nonce = [0; ring::aead::NONCE_LEN];
    nonce[..HEADER_BYTES - COUNTER_AT].copy_from_slice(&header[COUNTER_AT..]);
    Nonce::assume_unique_for_key(nonce)
}

/// A sealed request that has not been checked yet.
pub struct SealedRequest<'a> {
    pub ticket: TicketId,
    /// An ordinary request.
    pub inner: &'a [u8],
    covered: &'a [u8],
    mac: &'a [u8],
}

impl<'a> SealedRequest<'a> {
    #[inline]
    pub fn parse(datagram: &'a [u8]) -> Option<Self> {
        let (covered, mac) = datagram.split_last_chunk::<MAC_BYTES>()?;
        let (ticket, inner) = covered.strip_prefix(&[VERSION, REQUEST])?.split_first_chunk()?;
        Some(Self { ticket: TicketId(*ticket), inner, covered, mac })
    }
}

/// A loop's side of one ticket.
pub struct Sealer {
    request_key: hmac::Key,
    reply_key: LessSafeKey,
    salt: Salt,
    sealed: AtomicU64,
}

impl Sealer {
    /// `None` unless the request was made with the ticket.
    pub fn new(ticket: &SealingTicket, request: &SealedRequest<'_>) -> Option<Self> {
        let request_key = ticket.request_key();
        hmac::verify(&request_key, request.covered, request.mac).ok()?;
        let mut salt = Salt::default();
        SystemRandom::new().fill(&mut salt).ok()?;
        Some(Self { request_key, reply_key: ticket.reply_key(&salt), salt, sealed: AtomicU64::new(0) })
    }

    pub fn accepts(&self, request: &SealedRequest<'_>) -> bool {
        hmac::verify(&self.request_key, request.covered, request.mac).is_ok()
    }

    /// Whether a new sealer should take the ticket's next request.
    pub fn is_worn_out(&self) -> bool {
        self.sealed.load(Relaxed) >= REPLIES_PER_KEY
    }

    /// Has `fill` write a reply to request `id`, seals it where it lies, and returns the whole length. That is 0 if
    /// `fill` has written nothing.
    #[inline]
    pub fn seal(&self, id: u64, out: &mut [u8], fill: impl FnOnce(&mut [u8]) -> usize) -> usize {
        let room = out.len() - OVERHEAD;
        let (header, rest) = out.split_at_mut(HEADER_BYTES);
        let len @ 1.. = fill(&mut rest[..room]) else { return 0 };
        header[..2].copy_from_slice(&[VERSION, REPLY]);
        header[2..SALT_AT].copy_from_slice(&id.to_le_bytes());
        header[SALT_AT..COUNTER_AT].copy_from_slice(&self.salt);
        header[COUNTER_AT..].copy_from_slice(&self.sealed.fetch_add(1, Relaxed).to_le_bytes());
        let (body, trailer) = rest.split_at_mut(len);
        let Ok(tag) = self.reply_key.seal_in_place_separate_tag(nonce(header), Aad::from(&*header), body)
        else {
            return 0;
        };
        trailer[..TAG_BYTES].copy_from_slice(tag.as_ref());
        len + OVERHEAD
    }
}

/// The id of the request that a sealed reply claims to answer. `None` for any other datagram.
#[inline]
pub fn reply_id(datagram: &[u8]) -> Option<u64> {
    Some(u64::from_le_bytes(*datagram.strip_prefix(&[VERSION, REPLY])?.first_chunk()?))
}

/// A reader's side of its ticket.
pub struct Opener {
    ticket: SealingTicket,
    request_key: hmac::Key,
    reply_keys: Mutex<HashMap<Salt, Arc<LessSafeKey>>>,
}

impl Opener {
    pub fn new(ticket: SealingTicket) -> Self {
        Self { request_key: ticket.request_key(), ticket, reply_keys: Mutex::default() }
    }

    pub fn ticket(&self) -> &SealingTicket {
        &self.ticket
    }

    /// Has `fill` write an ordinary request, puts the envelope round it, and returns the whole length.
    pub fn request(&self, out: &mut [u8], fill: impl FnOnce(&mut [u8]) -> usize) -> usize {
        out[..2].copy_from_slice(&[VERSION, REQUEST]);
        out[2..][..ID_BYTES].copy_from_slice(&self.ticket.id.0);
        let len = 2 + ID_BYTES + fill(&mut out[2 + ID_BYTES..]);
        let (covered, rest) = out.split_at_mut(len);
        rest[..MAC_BYTES].copy_from_slice(hmac::sign(&self.request_key, covered).as_ref());
        len + MAC_BYTES
    }

    /// Decrypts a sealed reply where it lies. `None` if it has been altered, or was not sealed for this ticket.
    pub fn open<'a>(&self, datagram: &'a mut [u8]) -> Option<&'a [u8]> {
        let (header, body) = datagram.split_at_mut_checked(HEADER_BYTES)?;
        let salt: Salt = *header[SALT_AT..].first_chunk()?;
        let known = lock(&self.reply_keys).get(&salt).cloned();
        let is_new = known.is_none();
        let key = known.unwrap_or_else(|| self.ticket.reply_key(&salt).into());
        let plain = key.open_in_place(nonce(header), Aad::from(&*header), body).ok()?;
        if is_new {
            let mut keys = lock(&self.reply_keys);
            if keys.len() >= MAX_REPLY_KEYS {
                keys.clear();
            }
            keys.insert(salt, key);
        }
        Some(plain)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Secret;
    use tailcast_proto::StreamId;

    fn ticket(stream: u128, now: u64) -> SealingTicket {
        let holder =
            Holder { expires: Time(u64::MAX), ..Holder::new("app".parse().unwrap(), None, Vec::new()) };
        Secret::new(b"secret").sealing_ticket(StreamId(stream), &holder, Time(now))
    }

    fn written(write: impl FnOnce(&mut [u8]) -> usize) -> Vec<u8> {
        let mut out = vec![0; 200];
        let len = write(&mut out);
        out[..len].into()
    }

    fn text(out: &mut [u8]) -> usize {
        out[..6].copy_from_slice(b"secret");
        6
    }

    fn each_alteration(whole: &[u8]) -> impl Iterator<Item = Vec<u8>> {
        let flipped =
            |at| whole.iter().enumerate().map(|(other, byte)| byte ^ u8::from(other == at)).collect();
        (0..whole.len()).flat_map(move |at| [whole[..at].to_vec(), flipped(at)])
    }

    #[test]
    fn no_byte_of_a_request_or_a_reply_can_be_altered_and_another_ticket_opens_nothing() {
        let opener = Opener::new(ticket(1, 0));
        let request = written(|out| opener.request(out, text));
        let parsed = SealedRequest::parse(&request).unwrap();
        assert!(Sealer::new(&ticket(2, 0), &parsed).is_none());
        let sealer = Sealer::new(&ticket(1, 0), &parsed).unwrap();
        assert!(
            each_alteration(&request)
                .all(|bad| SealedRequest::parse(&bad).is_none_or(|it| !sealer.accepts(&it)))
        );
        let reply = written(|out| sealer.seal(7, out, text));
        assert!(reply_id(&reply) == Some(7) && !reply.windows(6).any(|bytes| bytes == b"secret"));
        assert_eq!(opener.open(&mut reply.clone()), Some(&b"secret"[..]));
        assert!(each_alteration(&reply).all(|mut bad| opener.open(&mut bad).is_none()));
        assert!(Opener::new(ticket(2, 0)).open(&mut reply.clone()).is_none());
    }

    #[test]
    fn the_same_reply_never_has_the_same_salt_and_nonce_and_tickets_rotate() {
        let request = written(|out| Opener::new(ticket(1, 0)).request(out, text));
        let sealers =
            [(); 2].map(|()| Sealer::new(&ticket(1, 0), &SealedRequest::parse(&request).unwrap()).unwrap());
        let replies = [0, 0, 1, 1].map(|index| written(|out| sealers[index].seal(7, out, text)));
        let distinct = std::collections::HashSet::<&[u8]>::from_iter(
            replies.iter().map(|it| &it[SALT_AT..HEADER_BYTES]),
        );
        assert_eq!(distinct.len(), 4);
        assert!(
            ticket(1, 0) == ticket(1, PERIOD_NANOS - 1) && ticket(1, 0).key != ticket(1, PERIOD_NANOS).key
        );
        assert_eq!(
            [0, 1].map(|after| ticket(1, 0).id.has_expired(Time(2 * PERIOD_NANOS + after))),
            [false, true]
        );
    }
}

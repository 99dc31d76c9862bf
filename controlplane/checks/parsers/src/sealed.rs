//! The envelope of sealed reads, and the text of a revocation.

use crate::fixtures::KEY;
use std::sync::LazyLock;
use tailcast_proto::Time;
use tailcast_trust::{
    Holder, Revocation, Secret,
    seal::{Opener, SealedRequest, Sealer, reply_id},
};

const TEXT: &[u8] = b"inner";

static OPENER: LazyLock<Opener> = LazyLock::new(|| {
    let holder = Holder::new("app".parse().expect("a valid name"), None, Vec::new());
    Opener::new(Secret::new(b"secret").sealing_ticket(KEY.stream, &holder, Time(0)))
});

/// Whatever gets through an envelope is what was put into it.
pub fn check(bytes: &[u8]) {
    if let Some(request) = SealedRequest::parse(bytes) {
        assert!(Sealer::new(OPENER.ticket(), &request).is_none() || request.inner == TEXT);
    }
    assert!(OPENER.open(&mut bytes.to_vec()).is_none_or(|inner| inner == TEXT && reply_id(bytes) == Some(1)));
    if let Ok(revocation) = String::from_utf8_lossy(bytes).parse::<Revocation>() {
        assert!(!revocation.describe().contains(char::is_control));
        assert_eq!(revocation.to_string().parse(), Ok(revocation));
    }
}

pub fn samples() -> [Vec<u8>; 4] {
    let fill = |out: &mut [u8]| {
        out[..TEXT.len()].copy_from_slice(TEXT);
        TEXT.len()
    };
    let mut out = [0; 100];
    let len = OPENER.request(&mut out, fill);
    let request = out[..len].to_vec();
    let sealer = SealedRequest::parse(&request).and_then(|request| Sealer::new(OPENER.ticket(), &request));
    let len = sealer.expect("the request was made with the ticket").seal(1, &mut out, fill);
    [request, out[..len].into(), b"node:a:a1:1798213624".into(), format!("key:{:032x}", 7).into()]
}

//! Credentials that end before their time. The authority signs each revocation, so any node may pass it on.

use crate::{Holder, KeyId, Need, Signed, provider::provider, signature::Domain};
use ring::digest;
use rustls::pki_types::PrivateKeyDer;
use std::{
    collections::BTreeSet,
    fmt,
    str::FromStr,
    time::{Duration, UNIX_EPOCH},
};
use tailcast_proto::{Name, Time};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Revocation {
    /// One credential.
    Key(KeyId),
    /// All that were made for a client, or for a node of `cluster`, up to and in this second since 1970.
    Holder { cluster: Option<Name>, name: Name, until: u32 },
}

/// The text that is signed.
impl fmt::Display for Revocation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Key(key) => write!(f, "key:{key}"),
            Self::Holder { cluster: None, name, until } => write!(f, "client:{name}:{until}"),
            Self::Holder { cluster: Some(cluster), name, until } => {
                write!(f, "node:{cluster}:{name}:{until}")
            }
        }
    }
}

impl FromStr for Revocation {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let holder = |cluster, name: &str, until: &str| {
            Some(Self::Holder { cluster, name: name.parse().ok()?, until: until.parse().ok()? })
        };
        let parsed = match text.split(':').collect::<Vec<_>>()[..] {
            ["key", key] => key.parse().ok().map(Self::Key),
            ["client", name, until] => holder(None, name, until),
            ["node", cluster, name, until] => {
                cluster.parse().ok().and_then(|it| holder(Some(it), name, until))
            }
            _ => None,
        };
        parsed.ok_or_else(|| "this release does not know that kind of revocation; upgrade the node".into())
    }
}

impl Revocation {
    /// `None` if the key is not of the kind that `tailcast certs authority` makes.
    pub fn sign(&self, authority: PrivateKeyDer<'static>) -> Option<Signed> {
        let key = provider().key_provider.load_private_key(authority).ok()?;
        let text = self.to_string();
        let signature = Domain::REVOCATION.sign(&*key, text.as_bytes())?;
        Some(Signed { text, signature, certificate: String::new() })
    }

    /// What it ends, for people.
    pub fn describe(&self) -> String {
        match self {
            Self::Key(key) => format!("the credential with the key {key}"),
            Self::Holder { cluster, name, until } => {
                let who = Holder::new(name.clone(), cluster.clone(), Vec::new());
                let until =
                    humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs((*until).into()));
                format!("the credentials of {who} that were made until {until}")
            }
        }
    }
}

/// Those that a node knows of.
#[derive(Debug, Default)]
pub struct Revocations {
    all: BTreeSet<Revocation>,
    digest: Vec<u8>,
}

impl FromIterator<Revocation> for Revocations {
    fn from_iter<I: IntoIterator<Item = Revocation>>(revocations: I) -> Self {
        let all = BTreeSet::from_iter(revocations);
        let lines: String = all.iter().map(|revocation| format!("{revocation}\n")).collect();
        Self { digest: digest::digest(&digest::SHA256, lines.as_bytes()).as_ref().into(), all }
    }
}

impl Revocations {
    pub fn count(&self) -> usize {
        self.all.len()
    }

    pub fn covers(&self, holder: &Holder) -> bool {
        let of_holder =
            |until| Revocation::Holder { cluster: holder.cluster.clone(), name: holder.name.clone(), until };
        let issued = u32::try_from(holder.issued.0 / 1_000_000_000).unwrap_or(u32::MAX);
        !self.all.is_empty()
            && (self.all.contains(&Revocation::Key(holder.key))
                || self.all.range(of_holder(issued)..=of_holder(u32::MAX)).next().is_some())
    }

    /// As [`Holder::check`], and a holder that has been revoked gets nothing.
    pub fn check(&self, holder: &Holder, need: Need<'_>, now: Time) -> Result<(), String> {
        if self.covers(holder) { Err(holder.revoked()) } else { holder.check(need, now) }
    }

    /// Equal on nodes that know the same revocations. `None` while there is none.
    pub(crate) fn digest(&self) -> Option<&[u8]> {
        (!self.all.is_empty()).then_some(&self.digest)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_revoked_up_to_its_second_and_a_key_for_good() {
        let key = "000102030405060708090a0b0c0d0e0f";
        let texts = ["client:shop:100".to_owned(), "node:b:b1:100".into(), format!("key:{key}")];
        let parsed = texts.clone().map(|text| text.parse::<Revocation>().unwrap());
        assert_eq!(parsed.clone().map(|revocation| revocation.to_string()), texts);
        let revoked = Revocations::from_iter(parsed);
        let holder = |name: &str, cluster: Option<&str>, second: u64| Holder {
            issued: Time(second * 1_000_000_000),
            ..Holder::new(name.parse().unwrap(), cluster.map(|it| it.parse().unwrap()), Vec::new())
        };
        assert!(revoked.covers(&holder("shop", None, 100)) && revoked.covers(&holder("b1", Some("b"), 7)));
        assert!(revoked.covers(&Holder { key: key.parse().unwrap(), ..holder("other", None, 500) }));
        for spared in [holder("shop", None, 101), holder("b1", None, 7), holder("b1", Some("c"), 7)] {
            assert!(!revoked.covers(&spared), "{spared}");
        }
    }
}

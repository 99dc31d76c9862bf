//! What a certificate says of its holder, as URIs among its alternative names.

use ring::digest;
use std::{
    collections::BTreeSet,
    fmt,
    net::IpAddr,
    str::FromStr,
    time::{Duration, SystemTime},
};
use tailcast_proto::{Name, Time};
use x509_parser::{extensions::GeneralName, parse_x509_certificate};

/// The name in every node's certificate, and in no client's.
pub const SERVER_NAME: &str = "tailcast";

/// It ends with the version.
const PREFIX: &str = "tailcast:1:";

/// A certificate is good from this long before it is made, for clocks that are behind.
pub const BACKDATE: Duration = Duration::from_secs(86_400);
/// From this long before its end, a credential is warned of.
pub const RENEW_BEFORE: Duration = Duration::from_secs(14 * 86_400);

/// Tells one credential from another of the same holder. It is a hash of the public key, since the certificate's own
/// bytes can be changed without breaking its signature.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct KeyId(pub(crate) [u8; Self::BYTES]);

impl KeyId {
    pub(crate) const BYTES: usize = 16;
}

impl fmt::Display for KeyId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", u128::from_be_bytes(self.0))
    }
}

impl FromStr for KeyId {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let number = u128::from_str_radix(text, 16).ok().filter(|_| text.len() == 2 * Self::BYTES);
        let mistake = "use the 32 digits that `tailcast certs show` or the audit log gives as the key";
        number.map(|number| Self(number.to_be_bytes())).ok_or(mistake)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Right {
    Consume,
    Produce,
    /// It includes the other two.
    Admin,
}

impl fmt::Display for Right {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Consume => "consume",
            Self::Produce => "produce",
            Self::Admin => "admin",
        })
    }
}

impl FromStr for Right {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let right = [Self::Consume, Self::Produce, Self::Admin].into_iter().find(|it| it.to_string() == text);
        right.ok_or("a right is `consume`, `produce` or `admin`")
    }
}

/// A stream's name, or the start of some names and `*`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pattern(String);

impl FromStr for Pattern {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let is_valid = text == "*" || text.strip_suffix('*').unwrap_or(text).parse::<Name>().is_ok();
        is_valid
            .then(|| Self(text.into()))
            .ok_or_else(|| "use a stream's name, the start of some names and `*`, or `*` alone".into())
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl Pattern {
    fn covers(&self, stream: &Name) -> bool {
        Self::text_covers(&self.0, stream)
    }

    pub fn text_covers(pattern: &str, stream: &Name) -> bool {
        pattern
            .strip_suffix('*')
            .map_or(pattern == stream.as_str(), |start| stream.as_str().starts_with(start))
    }
}

/// What a request takes.
#[derive(Clone, Copy, Debug)]
pub enum Need<'a> {
    AnyCredential,
    Right(Right, &'a Name),
    AnyRight(&'a Name),
    AnyNode,
    NodeOf(&'a Name),
    /// A client, or a node of one of the clusters that hold this stream.
    OnTree(&'a Name, &'a BTreeSet<Name>),
    /// The admin right to every stream, or a node of this cluster, which passes such requests on.
    Operator(&'a Name),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Holder {
    pub name: Name,
    /// Set for a node, which may consume the streams that its cluster holds.
    pub cluster: Option<Name>,
    pub rights: Vec<(Right, Pattern)>,
    /// The names and addresses by which Kafka clients may know a node.
    pub hosts: Vec<String>,
    /// The clusters of which the servers that a client is given must be. With none, any will do.
    pub homes: Vec<Name>,
    pub key: KeyId,
    pub issued: Time,
    pub expires: Time,
}

impl fmt::Display for Holder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.cluster {
            Some(cluster) => write!(f, "node {} of cluster {cluster}", self.name),
            None => write!(f, "client {}", self.name),
        }
    }
}

fn host_in(name: &GeneralName<'_>) -> Option<String> {
    match *name {
        GeneralName::DNSName(host) if host != SERVER_NAME => Some(host.into()),
        GeneralName::IPAddress(bytes) => {
            let v4 = <[u8; 4]>::try_from(bytes).map(IpAddr::from);
            Some(v4.or(<[u8; 16]>::try_from(bytes).map(IpAddr::from)).ok()?.to_string())
        }
        _ => None,
    }
}

impl Holder {
    /// One that has no certificate yet.
    pub fn new(name: Name, cluster: Option<Name>, rights: Vec<(Right, Pattern)>) -> Self {
        let never = Time(0);
        Self {
            name,
            cluster,
            rights,
            hosts: Vec::new(),
            homes: Vec::new(),
            key: KeyId::default(),
            issued: never,
            expires: never,
        }
    }

    /// Reads a DER certificate without checking who signed it. URIs that it does not know give no right.
    pub fn of(certificate: &[u8]) -> Option<Self> {
        let (_, certificate) = parse_x509_certificate(certificate).ok()?;
        let mut who = None;
        let mut rights = Vec::new();
        let mut hosts = Vec::new();
        let mut homes = Vec::new();
        for name in &certificate.subject_alternative_name().ok()??.value.general_names {
            hosts.extend(host_in(name));
            let GeneralName::URI(uri) = name else { continue };
            match uri.strip_prefix(PREFIX).unwrap_or_default().split(':').collect::<Vec<_>>()[..] {
                ["node", cluster, name] => who = Some((name.parse().ok()?, Some(cluster.parse().ok()?))),
                ["client", name] => who = Some((name.parse().ok()?, None)),
                ["home", cluster] => homes.push(cluster.parse().ok()?),
                [right, pattern] => rights.extend(right.parse::<Right>().ok().zip(pattern.parse().ok())),
                _ => {}
            }
        }
        let time = |seconds: i64| Time(u64::try_from(seconds).unwrap_or(0).saturating_mul(1_000_000_000));
        let validity = certificate.validity();
        let issued = time(validity.not_before.timestamp().saturating_add_unsigned(BACKDATE.as_secs()));
        let key =
            KeyId(*digest::digest(&digest::SHA256, certificate.public_key().raw).as_ref().first_chunk()?);
        let (name, cluster) = who?;
        Some(Self {
            name,
            cluster,
            rights,
            hosts,
            homes,
            key,
            issued,
            expires: time(validity.not_after.timestamp()),
        })
    }

    pub fn uris(&self) -> impl Iterator<Item = String> {
        let who = match &self.cluster {
            Some(cluster) => format!("{PREFIX}node:{cluster}:{}", self.name),
            None => format!("{PREFIX}client:{}", self.name),
        };
        [who]
            .into_iter()
            .chain(self.rights.iter().map(|(right, pattern)| format!("{PREFIX}{right}:{pattern}")))
            .chain(self.homes.iter().map(|cluster| format!("{PREFIX}home:{cluster}")))
    }

    pub fn expiry(&self) -> impl fmt::Display + use<> {
        humantime::format_rfc3339_seconds(SystemTime::from(self.expires))
    }

    /// Says when it ends, if that is soon. For a brief credential, soon is the last quarter of its life.
    pub fn expiry_warning(&self, now: Time) -> Option<String> {
        let left = self.expires.0.checked_sub(now.0)?;
        let soon = (self.expires.0.saturating_sub(self.issued.0) / 4).min(RENEW_BEFORE.as_nanos() as u64);
        (left < soon).then(|| {
            format!(
                "the credential of {} is good only until {}; renew it with {}",
                self.name,
                self.expiry(),
                self.command(None)
            )
        })
    }

    pub(crate) fn revoked(&self) -> String {
        format!(
            "the credential of {} has been revoked; make a new one with {}",
            self.name,
            self.command(None)
        )
    }

    /// Whether it is a node of a cluster other than this.
    pub fn is_foreign_to(&self, cluster: &Name) -> bool {
        self.cluster.as_ref().is_some_and(|own| own != cluster)
    }

    /// The streams that it may consume.
    pub fn consumable(&self) -> impl Iterator<Item = Pattern> {
        let listed = self.rights.iter().filter(|(right, _)| *right != Right::Produce);
        listed.map(|(_, pattern)| pattern.clone()).chain(self.cluster.as_ref().map(|_| Pattern("*".into())))
    }

    pub fn has(&self, wanted: Right, stream: &Name) -> bool {
        (wanted == Right::Consume && self.cluster.is_some())
            || self
                .rights
                .iter()
                .any(|(right, pattern)| [wanted, Right::Admin].contains(right) && pattern.covers(stream))
    }

    /// The flags for its rights, hosts and clusters, each after a space, with one more right if that is given. A new
    /// file replaces the old one, so a command that left them out would take them away.
    pub fn flags(&self, more: Option<(Right, &str)>) -> String {
        let rights = self.rights.iter().map(|(right, pattern)| (*right, pattern.0.as_str())).chain(more);
        let flag = |(right, streams): (Right, &str)| {
            let quote = if streams.contains('*') { "'" } else { "" };
            format!(" --{right} {quote}{streams}{quote}")
        };
        let hosts = self.hosts.iter().map(|host| format!(" --host {host}"));
        let homes = self.homes.iter().map(|cluster| format!(" --cluster {cluster}"));
        rights.map(flag).chain(hosts).chain(homes).collect()
    }

    /// The command that makes this credential anew.
    pub fn command(&self, more: Option<(Right, &str)>) -> String {
        let name = &self.name;
        let flags = self.flags(more);
        match self.cluster.as_ref().filter(|_| more.is_none_or(|(right, _)| right == Right::Produce)) {
            Some(cluster) => {
                format!(
                    "`tailcast certs node FILE --authority AUTHORITY --cluster {cluster} --node {name}{flags}`"
                )
            }
            None => format!("`tailcast certs client FILE --authority AUTHORITY --name {name}{flags}`"),
        }
    }

    /// Fails if a client that checks the certificate against `host` would refuse it.
    pub fn check_host(&self, host: &str) -> Result<(), String> {
        if self.hosts.iter().any(|named| named.eq_ignore_ascii_case(host)) {
            return Ok(());
        }
        let wanted = Self { hosts: [&self.hosts[..], &[host.into()]].concat(), ..self.clone() };
        Err(format!(
            "the credential of {} does not name the host {host}; renew it with {}",
            self.name,
            wanted.command(None)
        ))
    }

    /// An error names what is lacking, and the remedy.
    pub fn check(&self, need: Need<'_>, now: Time) -> Result<(), String> {
        let lacks = match need {
            _ if now > self.expires => {
                format!("expired at {}; renew it with {}", self.expiry(), self.command(None))
            }
            Need::Right(right, stream) if !self.has(right, stream) => {
                let command = self.command(Some((right, stream.as_str())));
                format!("lacks the {right} right to stream {stream}; get one from {command}")
            }
            Need::AnyRight(stream)
                if !self.has(Right::Consume, stream) && !self.has(Right::Produce, stream) =>
            {
                let command = self.command(Some((Right::Consume, stream.as_str())));
                format!(
                    "has no right to stream {stream}; get one from {command}, or the same with --produce or --admin"
                )
            }
            Need::AnyNode if self.cluster.is_none() => "is not a node's, and only nodes may ask this".into(),
            Need::NodeOf(cluster) if self.cluster.as_ref() != Some(cluster) => {
                format!("is not for a node of cluster {cluster}, and only those may ask this")
            }
            Need::OnTree(stream, clusters)
                if self.cluster.as_ref().is_some_and(|own| !clusters.contains(own)) =>
            {
                format!(
                    "is of a cluster that is not on the tree of stream {stream}; add that with `tailcast stream update {stream} --to`"
                )
            }
            Need::Operator(cluster)
                if self.cluster.as_ref() != Some(cluster)
                    && !self.rights.contains(&(Right::Admin, Pattern("*".into()))) =>
            {
                let command = self.command(Some((Right::Admin, "*")));
                format!("lacks the admin right to every stream; get one from {command}")
            }
            _ => return Ok(()),
        };
        Err(format!("the credential of {} {lacks}", self.name))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_right_covers_its_streams_until_it_expires() {
        let rights = [(Right::Consume, "orders"), (Right::Produce, "logs-*"), (Right::Admin, "mine")];
        let rights = rights.map(|(right, pattern)| (right, pattern.parse().unwrap())).into();
        let holder = Holder { expires: Time(10), ..Holder::new("app".parse().unwrap(), None, rights) };
        let may = |right, stream: &str, now| {
            holder.check(Need::Right(right, &stream.parse().unwrap()), Time(now)).is_ok()
        };
        let streams = ["orders", "orders2", "logs-a", "logs", "mine"];
        assert_eq!(streams.map(|stream| may(Right::Consume, stream, 10)), [true, false, false, false, true]);
        assert_eq!(streams.map(|stream| may(Right::Produce, stream, 10)), [false, false, true, false, true]);
        assert_eq!(streams.map(|stream| may(Right::Admin, stream, 10)), [false, false, false, false, true]);
        assert!(!may(Right::Consume, "orders", 11));
        assert!(["", "**", "a*b", "a:b"].iter().all(|bad| bad.parse::<Pattern>().is_err()));
    }
}

//! `tailcast certs`.

use super::{
    output::{self, Format},
    revoke,
    runtime::runtime,
};
use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::{Args, Subcommand};
use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose, SanType,
};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, pem::PemObject};
use serde::Serialize;
use std::{
    fs::{self, File},
    io::Write,
    os::unix::fs::{MetadataExt, OpenOptionsExt},
    path::{Path, PathBuf},
    time::{Duration, SystemTime},
};
use tailcast_api::AdminClient;
use tailcast_config::units::parse_duration;
use tailcast_proto::Name;
use tailcast_service::keys::new_key;
use tailcast_trust::{
    BACKDATE, Credential, CredentialFile, Holder, Pattern, Right, SERVER_NAME, is_authority, plain_pem,
};

const LONGEST: Duration = Duration::from_secs(100 * 366 * 86_400);
/// So that a certificate fits a handshake.
const MAX_RIGHTS: usize = 100;

#[derive(Subcommand)]
pub enum Command {
    /// Make the key that signs credentials. Keep it off the nodes
    Authority { file: PathBuf },
    /// Make or renew a node's credential
    Node {
        #[command(flatten)]
        signing: Signing,
        /// As `cluster` in its config
        #[arg(long)]
        cluster: Name,
        /// As `node` in its config
        #[arg(long)]
        node: Name,
        /// Names or addresses by which Kafka clients reach it, since they check those against its certificate
        #[arg(long, value_name = "HOST,...", value_delimiter = ',', value_parser = host)]
        host: Vec<String>,
        /// Streams of other clusters to which it may pass on its Kafka clients' records
        #[arg(long, value_name = "STREAM,...", value_delimiter = ',')]
        produce: Vec<Pattern>,
    },
    /// Make or renew a client's credential. A stream is a name, the start of some names and `*`, or `*`
    Client {
        #[command(flatten)]
        signing: Signing,
        /// What errors call it
        #[arg(long)]
        name: Name,
        /// Streams that it may append to
        #[arg(long, value_name = "STREAM,...", value_delimiter = ',')]
        produce: Vec<Pattern>,
        /// Streams that it may read
        #[arg(long, value_name = "STREAM,...", value_delimiter = ',')]
        consume: Vec<Pattern>,
        /// Streams that it may also create, change and delete. With `*` it may change nodes and the topology too
        #[arg(long, value_name = "STREAM,...", value_delimiter = ',')]
        admin: Vec<Pattern>,
        /// Refuse a --server that is not of one of these clusters. Failover to other clusters still works
        #[arg(long, value_name = "CLUSTER,...", value_delimiter = ',')]
        cluster: Vec<Name>,
    },
    /// End credentials at once, in every cluster
    Revoke(revoke::Revoke),
    /// List the revocations that a node knows of
    Revoked(Format),
    /// Print a credential as a password, for Kafka clients that use SASL PLAIN. The user is the credential's name
    Password { file: PathBuf },
    /// Check a credential, and show what it allows
    Show {
        file: PathBuf,
        #[command(flatten)]
        format: Format,
    },
}

#[derive(Args)]
pub struct Signing {
    /// Where to write it. A credential that is there is replaced at once
    file: PathBuf,
    /// The authority that signs it
    #[arg(long, value_name = "FILE")]
    authority: PathBuf,
    /// Another authority whose credentials it accepts, while one replaces the other
    #[arg(long, value_name = "FILE")]
    also_trust: Vec<PathBuf>,
    /// How long it is good for
    #[arg(long, value_name = "DURATION", default_value = "365d", value_parser = parse_duration)]
    valid_for: Duration,
}

#[derive(Serialize)]
struct Shown {
    name: Name,
    cluster: Option<Name>,
    rights: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    hosts: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    clusters: Vec<Name>,
    key: String,
    expires: String,
}

/// `admin` is called only by the commands that talk to a node.
pub fn run(admin: impl FnOnce() -> Result<AdminClient>, command: Command) -> Result<()> {
    match command {
        Command::Authority { file } => authority(&file),
        Command::Node { signing, cluster, node, host, produce } => {
            let rights = produce.into_iter().map(|pattern| (Right::Produce, pattern)).collect();
            sign(&signing, &Holder { hosts: host, ..Holder::new(node, Some(cluster), rights) })
        }
        Command::Client { signing, name, produce, consume, admin, cluster } => {
            let lists = [(Right::Produce, produce), (Right::Consume, consume), (Right::Admin, admin)];
            let rights: Vec<_> = lists
                .into_iter()
                .flat_map(|(right, list)| list.into_iter().map(move |pattern| (right, pattern)))
                .collect();
            sign(&signing, &Holder { homes: cluster, ..Holder::new(name, None, rights) })
        }
        Command::Revoke(arguments) => {
            let key = authority_key(&read_authority(&arguments.authority)?.0, &arguments.authority)?;
            runtime()?.block_on(revoke::run(&admin()?, arguments, key))
        }
        Command::Revoked(format) => runtime()?.block_on(revoke::list(&admin()?, format)),
        Command::Password { file } => password(&file),
        Command::Show { file, format } => show(&file, format),
    }
}

fn host(text: &str) -> Result<String, &'static str> {
    ServerName::try_from(text)
        .map(|_| text.into())
        .map_err(|_| "use a host's name or IP address, without a port")
}

fn password(path: &Path) -> Result<()> {
    let credential = CredentialFile::open(path).map_err(anyhow::Error::msg)?.current();
    ensure!(
        credential.holder.cluster.is_none(),
        "{} is a node's, and allows too much; make the client its own with `tailcast certs client`",
        path.display()
    );
    let password =
        credential.password().context("its key is of another kind; make one with `tailcast certs client`")?;
    writeln!(std::io::stdout(), "{password}").map_err(tailcast_records::stdout::failed)
}

fn fields(name: &str, valid_for: Duration) -> CertificateParams {
    let mut fields = CertificateParams::default();
    let now = SystemTime::now();
    fields.distinguished_name.push(DnType::CommonName, name);
    fields.not_before = (now - BACKDATE).into();
    fields.not_after = (now + valid_for.min(LONGEST)).into();
    fields
}

fn authority(path: &Path) -> Result<()> {
    ensure!(
        !path.exists(),
        "{} exists, and a lost authority cannot be made again; choose another file",
        path.display()
    );
    // Each has its own name, so that a credential can trust two.
    let name = format!("Tailcast authority {:x}", getrandom::u64().context("cannot draw a random number")?);
    let key = new_key()?;
    let mut fields = fields(&name, LONGEST);
    fields.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    fields.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    save(path, &(key.serialize_pem() + &fields.self_signed(&key)?.pem()))
}

/// Returns the file's text and its certificate.
fn read_authority(path: &Path) -> Result<(Vec<u8>, CertificateDer<'static>)> {
    let pem = plain_pem(&fs::read(path).with_context(|| format!("cannot read {}", path.display()))?);
    match CertificateDer::from_pem_slice(&pem) {
        Ok(certificate) if Holder::of(&certificate).is_none() => Ok((pem, certificate)),
        _ => bail!("{} is not an authority; make one with `tailcast certs authority`", path.display()),
    }
}

fn authority_key(pem: &[u8], path: &Path) -> Result<PrivateKeyDer<'static>> {
    PrivateKeyDer::from_pem_slice(pem).ok().with_context(|| {
        format!(
            "{} lacks the authority's key; use the file that `tailcast certs authority` made",
            path.display()
        )
    })
}

fn armour(certificate: &[u8]) -> String {
    pem::encode_config(
        &pem::Pem::new("CERTIFICATE", certificate),
        pem::EncodeConfig::new().set_line_ending(pem::LineEnding::LF),
    )
}

fn sign(Signing { file, authority, also_trust, valid_for }: &Signing, holder: &Holder) -> Result<()> {
    ensure!(
        holder.rights.len() <= MAX_RIGHTS,
        "a credential holds {MAX_RIGHTS} rights at most; name several streams at once with `*`"
    );
    let replaced = file.exists().then(|| replaceable_holder(file)).transpose()?;
    let (pem, certificate) = read_authority(authority)?;
    let signer = KeyPair::try_from(&authority_key(&pem, authority)?).with_context(|| {
        format!(
            "{} has a key of another kind; make an authority with `tailcast certs authority`",
            authority.display()
        )
    })?;
    let key = new_key()?;
    let mut fields = fields(holder.name.as_str(), *valid_for);
    fields.subject_alt_names =
        holder.uris().map(|uri| Ok(SanType::URI(uri.try_into()?))).collect::<Result<_>>()?;
    // OpenSSL's strict checks ask for it, and Python makes those.
    fields.use_authority_key_identifier_extension = true;
    fields.extended_key_usages.push(ExtendedKeyUsagePurpose::ClientAuth);
    if holder.cluster.is_some() {
        fields.subject_alt_names.push(SanType::DnsName(SERVER_NAME.try_into()?));
        fields.subject_alt_names.extend(CertificateParams::new(holder.hosts.clone())?.subject_alt_names);
        fields.extended_key_usages.push(ExtendedKeyUsagePurpose::ServerAuth);
    }
    let own = fields.signed_by(&key, &Issuer::from_ca_cert_der(&certificate, signer)?)?;
    let mut text = key.serialize_pem() + &own.pem() + &armour(&certificate);
    for other in also_trust {
        text += &armour(&read_authority(other)?.1);
    }
    Credential::parse(text.as_bytes())
        .map_err(|why| anyhow!("{} makes no usable credential: {why}", authority.display()))?;
    save(file, &text)?;
    if let Some(old) = replaced.filter(|old| (&old.name, &old.cluster) != (&holder.name, &holder.cluster)) {
        let command = old.command(None);
        tracing::warn!(
            "{} was the credential of {old}; if that is still needed, make it again with {command}",
            file.display()
        );
    }
    Ok(())
}

/// Only a credential may be written over, since its authority can make it again.
fn replaceable_holder(path: &Path) -> Result<Holder> {
    let pem = fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    match CertificateDer::from_pem_slice(&plain_pem(&pem)).ok().and_then(|old| Holder::of(&old)) {
        Some(holder) => Ok(holder),
        None if is_authority(path) => bail!(
            "{} is not a credential but an authority, and a lost one cannot be made again; choose another file",
            path.display()
        ),
        None => bail!(
            "{} exists and is not a credential; choose another file, or move that one away",
            path.display()
        ),
    }
}

/// A new file is for its owner alone. One that replaces another takes over who may read that.
fn save(path: &Path, text: &str) -> Result<()> {
    let temporary = path.with_extension(format!("{}.new", std::process::id()));
    let write = || {
        let mut file = File::options().write(true).create_new(true).mode(0o600).open(&temporary)?;
        if let Ok(old) = fs::metadata(path) {
            std::os::unix::fs::fchown(&file, Some(old.uid()), Some(old.gid()))?;
            file.set_permissions(old.permissions())?;
        }
        file.write_all(text.as_bytes())?;
        file.sync_all()?;
        fs::rename(&temporary, path)
    };
    write()
        .inspect_err(|_| drop(fs::remove_file(&temporary)))
        .with_context(|| format!("cannot write {}", path.display()))?;
    eprintln!("wrote {}", path.display());
    Ok(())
}

fn show(path: &Path, format: Format) -> Result<()> {
    let holder = CredentialFile::open(path).map_err(anyhow::Error::msg)?.current().holder.clone();
    let rights = holder.rights.iter().map(|(right, pattern)| format!("{right} {pattern}")).collect();
    let shown = Shown {
        expires: holder.expiry().to_string(),
        key: holder.key.to_string(),
        clusters: holder.homes.clone(),
        name: holder.name.clone(),
        cluster: holder.cluster.clone(),
        rights,
        hosts: holder.hosts.clone(),
    };
    output::print(format, &shown, |Shown { rights, hosts, clusters, key, expires, .. }| {
        let facts =
            [("holder", holder.to_string()), ("rights", output::list(rights)), ("expires", expires.clone())];
        let hosts = (!hosts.is_empty()).then(|| ("hosts", output::list(hosts)));
        let clusters = (!clusters.is_empty()).then(|| ("clusters", output::list(clusters)));
        let facts = facts.into_iter().chain(hosts).chain(clusters).chain([("key", key.clone())]);
        output::table(facts.map(|(name, fact)| [name.into(), fact]))
    })
}

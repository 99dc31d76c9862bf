//! `tailcast certs revoke` and `tailcast certs revoked`.

use super::output::{self, Format};
use anyhow::{Context, Result, bail, ensure};
use clap::{ArgGroup, Args};
use futures_util::future::join_all;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use serde::Serialize;
use std::{
    fs,
    path::{Path, PathBuf},
    time::{Duration, SystemTime, UNIX_EPOCH},
};
use tailcast_api::{AdminClient, Error, Topology};
use tailcast_proto::Name;
use tailcast_trust::{Holder, KeyId, Revocation, Revocations, Signed, plain_pem};

#[derive(Args)]
#[command(group = ArgGroup::new("revoked").required(true).args(["file", "key", "client", "node"]))]
pub struct Revoke {
    /// The one credential that is in this file
    file: Option<PathBuf>,
    /// The one credential with this key, as `certs show` or the audit log gives it
    #[arg(long)]
    key: Option<KeyId>,
    /// All credentials that have been made for this client so far
    #[arg(long, value_name = "NAME")]
    client: Option<Name>,
    /// All credentials that have been made for this node so far
    #[arg(long, value_name = "NAME", requires = "cluster")]
    node: Option<Name>,
    /// The node's cluster
    #[arg(long, requires = "node", conflicts_with_all = ["file", "key", "client"])]
    cluster: Option<Name>,
    /// The authority, which signs the revocation
    #[arg(long, value_name = "FILE")]
    pub authority: PathBuf,
    /// Go ahead although the name or the file seems to be mistaken
    #[arg(long)]
    force: bool,
}

fn certificate_in(path: &Path) -> Result<(CertificateDer<'static>, Holder)> {
    let unread = || format!("cannot read {}; to revoke by name, use --client", path.display());
    let certificate = CertificateDer::from_pem_slice(&plain_pem(&fs::read(path).with_context(unread)?)).ok();
    let found =
        certificate.and_then(|certificate| Holder::of(&certificate).map(|holder| (certificate, holder)));
    found.with_context(|| format!("{} is not a credential; name a client's or a node's", path.display()))
}

impl Revoke {
    /// `now` is in seconds since 1970.
    fn revocation(&self, now: u32) -> Result<Revocation> {
        Ok(match (self.client.as_ref().or(self.node.as_ref()), &self.file) {
            (Some(name), _) => {
                Revocation::Holder { cluster: self.cluster.clone(), name: name.clone(), until: now }
            }
            (None, Some(file)) => Revocation::Key(certificate_in(file)?.1.key),
            (None, None) => Revocation::Key(self.key.context("name what is to be revoked")?),
        })
    }

    /// A revocation of the wrong thing would leave the right one trusted. Nobody keeps a list of clients, so not every
    /// such mistake can be found.
    async fn doubt(&self, admin: &AdminClient, topology: &Topology) -> Result<Option<String>> {
        if let Some((file, own)) = self.file.as_ref().zip(admin.credential()) {
            let is_trusted = own.holder_of(&certificate_in(file)?.0).is_some();
            return Ok(
                (!is_trusted).then(|| format!("{} has expired, or is of another authority", file.display()))
            );
        }
        let here = admin.status().await?.cluster;
        let nodes_of = async |cluster: &Name| match topology.clusters.get(cluster) {
            _ if *cluster == here => admin.all_nodes().await.ok(),
            servers => admin.to_cluster(cluster, servers?).ok()?.all_nodes().await.ok(),
        };
        let has_node = async |cluster, name: &Name| {
            Some(nodes_of(cluster).await?.iter().any(|it| it.node.name == *name))
        };
        Ok(match (&self.client, self.node.as_ref().zip(self.cluster.as_ref())) {
            (Some(client), _) if Path::new(client.as_str()).is_file() => {
                Some(format!("{client} is a file; give it without --client"))
            }
            (Some(client), _) => {
                let clusters = topology.clusters.keys().chain([&here]);
                let found =
                    join_all(clusters.map(async |it| has_node(it, client).await?.then_some(it))).await;
                let cluster = found.into_iter().flatten().next();
                cluster.map(|cluster| format!("{client} is a node; use --node {client} --cluster {cluster}"))
            }
            (_, Some((_, cluster))) if *cluster != here && !topology.clusters.contains_key(cluster) => {
                Some(format!("the topology has no cluster {cluster}"))
            }
            (_, Some((node, cluster))) if has_node(cluster, node).await == Some(false) => {
                Some(format!("cluster {cluster} has no node {node}"))
            }
            _ => None,
        })
    }
}

pub async fn run(admin: &AdminClient, arguments: Revoke, authority: PrivateKeyDer<'static>) -> Result<()> {
    let now = SystemTime::now().duration_since(UNIX_EPOCH)?.as_secs();
    let revocation = arguments.revocation(now.try_into()?)?;
    let revoked = Revocations::from_iter([revocation.clone()]);
    ensure!(
        !admin.credential().is_some_and(|own| revoked.covers(&own.holder)),
        "that would revoke the credential that this command uses; make another with `tailcast certs client FILE \
         --authority AUTHORITY --name OTHER`, and give that with --credential"
    );
    let signed =
        revocation.sign(authority).context("the authority's key is of a kind that cannot sign this")?;
    let topology = admin.topology().await?;
    if !arguments.force
        && let Some(doubt) = arguments.doubt(admin, &topology).await?
    {
        bail!("nothing was revoked, since {doubt}. If you do mean it, add --force");
    }
    tell(admin, &signed).await?;
    eprintln!("revoked {}", revocation.describe());
    if let Some(file) = &arguments.file {
        eprintln!(
            "credentials that were made for {} before or after this one stay good",
            certificate_in(file)?.1
        );
    } else if arguments.client.is_some() {
        eprintln!(
            "no list of clients is kept, so compare the name with `tailcast certs show` or the audit log"
        );
    }
    let told = tell_clusters(admin, &topology, &signed).await;
    // A credential that was made in the same second would be revoked too.
    let next_second = UNIX_EPOCH + Duration::from_secs(now + 1);
    tokio::time::sleep(next_second.duration_since(SystemTime::now()).unwrap_or_default()).await;
    told
}

async fn tell_clusters(admin: &AdminClient, topology: &Topology, revocation: &Signed) -> Result<()> {
    let telling = topology.clusters.iter().map(async |(cluster, servers)| {
        let result = async { tell_cluster(&admin.to_cluster(cluster, servers)?, revocation).await }.await;
        match &result {
            Ok(()) => eprintln!("cluster {cluster} has it"),
            Err(why) => eprintln!("cluster {cluster} has not confirmed it: {why}"),
        }
        result.is_ok()
    });
    ensure!(
        join_all(telling).await.into_iter().all(|is_told| is_told),
        "the revocation is stored, and will reach the other clusters through their neighbours; check with `tailcast \
         certs revoked` there"
    );
    Ok(())
}

async fn tell(node: &AdminClient, revocation: &Signed) -> Result<(), Error> {
    node.revoke(revocation).await.map_err(|error| match error {
        Error::Unknown(_) => Error::Refused(format!(
            "{} runs an earlier release, which cannot revoke; upgrade it",
            node.given()
        )),
        other => other,
    })
}

/// Its nodes would hear of it from each other too, but only so is it known that each has acted.
async fn tell_cluster(cluster: &AdminClient, revocation: &Signed) -> Result<(), Error> {
    let nodes = cluster.nodes().await?;
    if nodes.len() == 1 {
        return tell(cluster, revocation).await;
    }
    let telling = nodes.iter().map(|node| async { tell(&cluster.at(node.server), revocation).await });
    join_all(telling).await.into_iter().collect()
}

#[derive(Serialize)]
struct Listed {
    revocation: String,
    description: String,
}

pub async fn list(admin: &AdminClient, format: Format) -> Result<()> {
    let listed = admin.revocations().await?.into_iter().map(|Signed { text, .. }| Listed {
        description: text.parse().map_or(text.clone(), |revocation: Revocation| revocation.describe()),
        revocation: text,
    });
    output::print(format, &Vec::from_iter(listed), |all| {
        if all.is_empty() {
            eprintln!("the node knows of no revocation");
        }
        output::table(all.iter().map(|it| [it.description.clone()]))
    })
}

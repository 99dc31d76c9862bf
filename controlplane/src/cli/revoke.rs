//! `tailcast certs revoke` and `tailcast certs revoked`.

use super::output::{self, Format};
use anyhow::{Context, Result, ensure};
use clap::{ArgGroup, Args};
use futures_util::future::join_all;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use serde::Serialize;
use std::{
    fs,
    path::{Path, PathBuf},
    time::{Duration, SystemTime, UNIX_EPOCH},
};
use tailcast_api::{AdminClient, Error};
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
}

fn key_in(path: &Path) -> Result<KeyId> {
    let pem = plain_pem(
        &fs::read(path)
            .with_context(|| format!("cannot read {}; to revoke by name, use --client", path.display()))?,
    );
    let holder = CertificateDer::from_pem_slice(&pem).ok().and_then(|certificate| Holder::of(&certificate));
    Ok(holder
        .with_context(|| format!("{} is not a credential; name a client's or a node's", path.display()))?
        .key)
}

pub async fn run(admin: &AdminClient, arguments: Revoke, authority: PrivateKeyDer<'static>) -> Result<()> {
    let Revoke { file, key, client, node, cluster, .. } = arguments;
    let now = SystemTime::now().duration_since(UNIX_EPOCH)?;
    let revocation = match (client.or(node), file) {
        (Some(name), _) => Revocation::Holder { cluster, name, until: now.as_secs().try_into()? },
        (None, Some(file)) => Revocation::Key(key_in(&file)?),
        (None, None) => Revocation::Key(key.context("name what is to be revoked")?),
    };
    let revoked = Revocations::from_iter([revocation.clone()]);
    ensure!(
        !admin.credential().is_some_and(|own| revoked.covers(&own.holder)),
        "that would revoke the credential that this command uses; make another with `tailcast certs client FILE --name \
         OTHER`, and give that with --credential"
    );
    let signed =
        revocation.sign(authority).context("the authority's key is of a kind that cannot sign this")?;
    let topology = admin.topology().await?;
    tell(admin, &signed).await?;
    eprintln!("revoked {}", revocation.describe());
    let clusters = topology.clusters.iter().map(|(cluster, servers)| async {
        (cluster.clone(), async { tell_cluster(&admin.to_cluster(cluster, servers)?, &signed).await }.await)
    });
    for (cluster, result) in join_all(clusters).await {
        match result {
            Ok(()) => eprintln!("cluster {cluster} has it"),
            Err(why) => eprintln!(
                "cluster {cluster} has not confirmed it: {why}. It will hear of it from its neighbours; check with \
                 `tailcast certs revoked` there"
            ),
        }
    }
    // A credential that was made in the same second would be revoked too.
    let next_second = UNIX_EPOCH + Duration::from_secs(now.as_secs() + 1);
    tokio::time::sleep(next_second.duration_since(SystemTime::now()).unwrap_or_default()).await;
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
        output::table(all.iter().map(|it| [it.description.clone()]))
    })
}

//! `tailcast stream update` and `delete`, which say what goes, and drop a last copy only when forced.

use super::{
    losses::{self, Losses},
    tree,
};
use anyhow::{Context, Result, ensure};
use std::io::Write;
use tailcast_api::{AdminClient, Definition, Settings, StreamStatus};
use tailcast_proto::{Name, StreamId};

fn say(text: &str) {
    let _ = writeln!(std::io::stderr(), "{text}");
}

pub fn announce(verb: &str, stream: &Definition) {
    say(&format!("{verb} stream {} in cluster {}", stream.name, stream.source));
    if !stream.deleted {
        tree::warn(&stream.tree);
    }
}

fn tell(Losses { asked, warnings, last_copies }: &Losses) {
    asked.iter().for_each(|loss| say(loss));
    warnings.iter().chain(last_copies).for_each(|warning| say(&format!("warning: {warning}")));
}

fn go(is_dry: bool) -> &'static str {
    if is_dry { "would go" } else { "will go" }
}

/// The stream, if the addressed cluster may change it.
async fn at_source(admin: &AdminClient, name: &Name, id: Option<StreamId>) -> Result<StreamStatus> {
    let cluster = admin.status().await?.cluster;
    let stream = match id {
        None => admin.stream(name).await?,
        Some(id) => {
            let is_meant = |it: &StreamStatus| it.definition.id == id && it.definition.name == *name;
            let found = admin.streams().await?.into_iter().find(is_meant);
            found.with_context(|| {
                format!("no stream {name} has the id {id}; see `tailcast stream list --json`")
            })?
        }
    };
    tailcast_node::check_source(&stream.definition, &cluster)?;
    Ok(stream)
}

pub async fn update(
    admin: &AdminClient,
    name: &Name,
    settings: &Settings,
    is_dry: bool,
    is_forced: bool,
) -> Result<()> {
    let assessing = async {
        let stream = at_source(admin, name, None).await?;
        if is_dry {
            tailcast_node::check_settings(&stream.definition, settings)?;
        }
        let losses = losses::of_update(admin, &stream, settings, go(is_dry)).await?;
        anyhow::Ok((stream.definition, losses))
    };
    let assessed = assessing.await;
    // Only a new list of destinations can drop what was not asked for. For the rest the node has the last word.
    let (before, losses) = match assessed {
        Ok((before, losses)) => (Some(before), losses),
        Err(error) if is_dry || (settings.to.is_some() && !is_forced && !is_denied(&error)) => {
            return Err(error);
        }
        Err(_) => (None, Losses::default()),
    };
    ensure!(
        is_forced || losses.last_copies.is_empty(),
        "{}, so nothing was changed; keep that cluster in --to, or save its records with `tailcast consume {name} --no-follow --no-failover` or `tailcast dump` there, and add --force",
        losses.last_copies.join(", and ")
    );
    match before.filter(|_| is_dry) {
        Some(before) => announce("would update", &before),
        None => announce("updated", &admin.update(name, settings).await?),
    }
    tell(&losses);
    if is_dry && losses.asked.is_empty() {
        say("no record would go now");
    }
    Ok(())
}

/// The change itself is then denied too, and its error names the right that it takes.
fn is_denied(error: &anyhow::Error) -> bool {
    matches!(error.downcast_ref(), Some(tailcast_api::Error::Denied(_)))
}

pub async fn delete(
    admin: &AdminClient,
    name: &Name,
    id: Option<StreamId>,
    is_dry: bool,
    is_forced: bool,
) -> Result<()> {
    let before = match at_source(admin, name, id).await {
        Err(error) if is_dry => return Err(error),
        found => found.ok(),
    };
    let losses = match &before {
        Some(stream) => losses::of_deletion(admin, stream, go(is_dry)).await,
        None => Losses::default(),
    };
    ensure!(
        is_forced || losses.last_copies.is_empty(),
        "{}, so nothing was changed; save them with `tailcast consume {name} --no-follow --no-failover` there if you want them, and add --force",
        losses.last_copies.join(", and ")
    );
    match (before.filter(|_| is_dry), id) {
        (Some(before), _) => announce("would delete", &before.definition),
        (None, None) => announce("deleted", &admin.delete(name).await?),
        (None, Some(id)) => announce("deleted", &admin.delete_by_id(name, id).await?),
    }
    tell(&losses);
    Ok(())
}

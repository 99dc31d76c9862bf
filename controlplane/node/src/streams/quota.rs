//! Creates streams within their creators' quotas.

use super::editor::Editor;
use crate::{catalog::Catalog, security::Security};
use anyhow::{Result, anyhow};
use std::sync::Arc;
use tailcast_api::{Definition, NewStream};
use tailcast_trust::{Actor, Right};

pub struct StreamQuota {
    catalog: Arc<Catalog>,
    editor: Arc<Editor>,
    security: Arc<Security>,
    /// So that two requests cannot both take the last place.
    creating: tokio::sync::Mutex<()>,
}

impl StreamQuota {
    pub fn new(catalog: Arc<Catalog>, editor: Arc<Editor>, security: Arc<Security>) -> Self {
        Self { catalog, editor, security, creating: Default::default() }
    }

    /// A client's streams are those of this source that it has the admin right to, whoever has created them.
    pub async fn create(&self, new: NewStream, actor: &Actor) -> Result<Definition> {
        let account =
            actor.holder.as_ref().and_then(|holder| Some((holder, self.security.quotas().account(holder)?)));
        let Some((holder, account)) = account.filter(|(_, account)| account.limits_streams()) else {
            return self.editor.create(new).await;
        };
        let _creating = self.creating.lock().await;
        let is_counted = |stream: &&Arc<Definition>| {
            stream.source == *self.catalog.cluster()
                && !stream.is_companion
                && holder.has(Right::Admin, &stream.name)
        };
        account.check_streams(self.catalog.live().iter().filter(is_counted).count()).map_err(|why| {
            self.security.deny(actor.denial(format!("create stream {}", new.name), &why));
            anyhow!(why)
        })?;
        self.editor.create(new).await
    }
}

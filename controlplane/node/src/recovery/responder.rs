//! Answers another cluster's survey.

use super::histories::Histories;
use crate::{
    catalog::Catalog,
    provenance::{Screen, Signatures, Statement},
    streams::Editor,
    survey::Surveyor,
};
use anyhow::Result;
use std::{collections::BTreeSet, sync::Arc};
use tailcast_api::{Definition, Survey, SurveyRequest};
use tailcast_proto::StreamId;

pub struct Responder {
    catalog: Arc<Catalog>,
    editor: Arc<Editor>,
    surveyor: Arc<Surveyor>,
    histories: Arc<Histories>,
    screen: Arc<Screen>,
    signatures: Arc<Signatures>,
}

impl Responder {
    pub fn new(
        catalog: Arc<Catalog>,
        editor: Arc<Editor>,
        surveyor: Arc<Surveyor>,
        histories: Arc<Histories>,
        screen: Arc<Screen>,
        signatures: Arc<Signatures>,
    ) -> Self {
        Self { catalog, editor, surveyor, histories, screen, signatures }
    }

    pub async fn answer(&self, request: SurveyRequest) -> Result<Survey> {
        for stream in &self.screen.believed_in_survey(&request.cluster, &request.streams) {
            // The histories say which term the shards know of, so the asker sees that this has failed.
            if let Err(error) = self.editor.adopt(stream).await {
                tracing::debug!("cannot take the definition of stream {}: {error:#}", stream.name);
            }
        }
        let asked: Vec<StreamId> = request.streams.iter().map(|stream| stream.id).collect();
        let histories = self.histories.in_cluster(&asked).await?.into_values().collect();
        let asked = BTreeSet::from_iter(asked);
        let mut streams = self.catalog.all();
        streams.retain(|it| {
            it.source == request.cluster || asked.contains(&it.id) || asked.contains(&it.companion_id())
        });
        Ok(Survey {
            cluster: self.catalog.cluster().clone(),
            has_epochs: self.surveyor.earlier_node().is_none(),
            definitions: streams.iter().map(|stream| Definition::clone(stream)).collect(),
            signed: self.signatures.of(streams.iter().map(|stream| Statement::from(&**stream))),
            histories,
        })
    }
}

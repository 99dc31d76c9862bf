//! A cluster, and the calls that open or administer its streams.

use crate::{
    call::{Call, spawned, timeout},
    consumer::{Consumer, Reader},
    errors::{convert, range, value},
    options::{ConsumerOptions, StreamSettings, number},
    producer::Producer,
    runtime::ParentOnly,
    table::Table,
};
use pyo3::prelude::*;
use std::{collections::BTreeMap, path::PathBuf};
use tailcast_client::{self as rust, GroupOptions, StreamInfo};

#[pyclass(frozen, module = "tailcast._native")]
pub struct Client(ParentOnly<rust::Client>);

fn names(streams: &[String]) -> Vec<&str> {
    streams.iter().map(String::as_str).collect()
}

fn describe(py: Python<'_>, info: StreamInfo) -> PyResult<Py<PyAny>> {
    let sequences = info.sequences.into_iter().map(|(shard, sequences)| Ok((shard, range(py, sequences)?)));
    let sequences = sequences.collect::<PyResult<BTreeMap<_, _>>>()?;
    let retain_age = info.retain_age.map(|age| age.as_secs_f64());
    let fields = (
        info.name,
        info.source,
        info.to,
        info.shards,
        info.min_copies,
        info.retain_bytes,
        retain_age,
        sequences,
    );
    value(py, "StreamInfo", fields).map(Bound::unbind)
}

#[pymethods]
impl Client {
    #[new]
    fn new(servers: &str, credential: Option<PathBuf>, retry_for: f64, linger: f64) -> PyResult<Self> {
        let mut client = rust::Client::new(servers).map_err(convert)?;
        if let Some(path) = credential {
            client = client.credential(path).map_err(convert)?;
        }
        Ok(Self(ParentOnly::new(client.retry_for(timeout(retry_for)?).linger(timeout(linger)?))))
    }

    fn producer(&self, stream: String) -> Call {
        let client = self.0.clone();
        Call::new(spawned(async move { client.producer(&stream).await.map(Producer::new) }))
    }

    fn consumer(&self, streams: Vec<String>, options: &ConsumerOptions) -> Call {
        let client = self.0.clone();
        let options = options.0.clone();
        Call::new(spawned(async move {
            Ok(Consumer::new(Reader::Alone(client.consumer_of(&names(&streams), options).await?)))
        }))
    }

    fn group_consumer(
        &self,
        group: String,
        streams: Vec<String>,
        options: &ConsumerOptions,
        commit_every: Option<f64>,
        session_timeout: f64,
        rebalance_timeout: f64,
    ) -> PyResult<Call> {
        let client = self.0.clone();
        let options = GroupOptions::new()
            .consumer(options.0.clone())
            .commit_every(commit_every.map(timeout).transpose()?)
            .session_timeout(timeout(session_timeout)?)
            .rebalance_timeout(timeout(rebalance_timeout)?);
        Ok(Call::new(spawned(async move {
            Ok(Consumer::new(Reader::Member(client.group_consumer(&group, &names(&streams), options).await?)))
        })))
    }

    fn table(&self, stream: String, options: &ConsumerOptions) -> Call {
        let client = self.0.clone();
        let options = options.0.clone();
        Call::new(spawned(async move { client.table(&stream, options).await.map(Table::new) }))
    }

    fn create_stream(
        &self,
        stream: String,
        shards: &Bound<'_, PyAny>,
        settings: &StreamSettings,
    ) -> PyResult<Call> {
        let client = self.0.clone();
        let shards = number(shards, "shards")?;
        let settings = settings.0.clone();
        Ok(Call::of_effect(spawned(async move { client.create_stream(&stream, shards, settings).await })))
    }

    fn update_stream(&self, stream: String, settings: &StreamSettings) -> Call {
        let client = self.0.clone();
        let settings = settings.0.clone();
        Call::of_effect(spawned(async move { client.update_stream(&stream, settings).await }))
    }

    fn delete_stream(&self, stream: String) -> Call {
        let client = self.0.clone();
        Call::of_effect(spawned(async move { client.delete_stream(&stream).await }))
    }

    fn stream_info(&self, stream: String) -> Call {
        let client = self.0.clone();
        Call::new(async move {
            let info = spawned(async move { client.stream_info(&stream).await }).await?;
            Python::attach(|py| describe(py, info))
        })
    }

    fn streams(&self) -> Call {
        let client = self.0.clone();
        Call::new(spawned(async move { client.streams().await }))
    }
}

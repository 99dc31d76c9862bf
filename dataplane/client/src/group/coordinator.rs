//! Calling a group's coordinator through an outage.

use crate::{Error, cluster::Cluster, retry::RetryPolicy};
use std::{sync::Arc, time::Duration};
use tailcast_api::group::{Call, GroupError, GroupErrorKind};

/// A call that waits for other members is made anew this often, so that a node which has died holds it up no longer.
const WAIT: Duration = Duration::from_secs(3);

#[derive(Clone)]
pub(super) struct Coordinator {
    pub cluster: Cluster,
    pub group: Arc<str>,
}

impl Coordinator {
    pub async fn call<C: Call + Clone>(&self, call: C) -> Result<C::Reply, Error> {
        self.ask(call).await?.map_err(Error::from_group)
    }

    /// The inner error is the coordinator's answer.
    pub async fn ask<C: Call + Clone>(&self, call: C) -> Result<Result<C::Reply, GroupError>, Error> {
        let mut retry = RetryPolicy::new(self.cluster.retry_for);
        loop {
            match self.cluster.admin.group(&self.group, call.clone(), WAIT).await {
                Err(error) if error.kind == GroupErrorKind::StillWaiting => retry.reset(),
                Err(error) if error.kind == GroupErrorKind::Unavailable => {
                    retry.back_off(Error::from_group(error)).await?;
                }
                answer => return Ok(answer),
            }
        }
    }
}

//! Range reads of one shard from one run of its owner, with no cache and no retry, for repairs.

use crate::{
    Error,
    channel::{Channel, no_answer},
    cluster::Cluster,
};
use std::{ops::Range, sync::Arc, time::Duration};
use tailcast_api::{Access, AdminClient, NodeAccess};
use tailcast_proto::{Head, Name, Offset, ShardKey, message::Message};
use tokio::time::timeout;

const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);

/// Every read fails once the owner has restarted or has opened the stream anew, if it knows of epochs.
pub struct OwnerReader {
    cluster: Cluster,
    access: Arc<Access>,
    owner: NodeAccess,
    key: ShardKey,
}

impl OwnerReader {
    /// Looks the stream up in the cluster at `admin`.
    pub async fn open(admin: &AdminClient, name: &Name, key: ShardKey) -> Result<Self, Error> {
        let cluster = Cluster::new(admin.clone(), Arc::default());
        let access = cluster.access(name, Some(key.stream)).await?;
        let no_shard = || Error::unavailable(format!("stream {name} has no shard {}", key.shard.0));
        let owner = access.owner(key.shard.index()).ok_or_else(no_shard)?.0.clone();
        Ok(Self { key: ShardKey { stream: access.id_at(&owner), ..key }, cluster, access, owner })
    }

    /// What the look-up gave.
    pub fn access(&self) -> &Access {
        &self.access
    }

    /// The node that it reads from.
    pub fn owner(&self) -> &NodeAccess {
        &self.owner
    }

    /// The shard's, at this moment.
    pub async fn head(&self) -> Result<Head, Error> {
        let mut channel = self.ask(Message::Stat(self.key)).await?;
        let Message::Head(head) = answer(&mut channel).await? else { return Err(channel.unexpected()) };
        Ok(head)
    }

    /// `range` lies within what the owner has.
    pub async fn read(&self, range: Range<Offset>) -> Result<Vec<u8>, Error> {
        let len = range.end.since(range.start);
        let request = Message::Read { key: self.key, from: range.start, to: range.end, is_copy: false };
        let mut channel = self.ask(request).await?;
        let mut all = Vec::with_capacity(len);
        while all.len() < len {
            match answer(&mut channel).await? {
                Message::Data { offset, bytes }
                    if offset == range.start + all.len() && bytes.len() <= len - all.len() =>
                {
                    all.extend_from_slice(&bytes);
                }
                _ => return Err(channel.unexpected()),
            }
        }
        Ok(all)
    }

    async fn ask(&self, request: Message) -> Result<Channel, Error> {
        self.cluster.open_channel(&self.access, self.key.shard, &request).await
    }
}

/// The next message that is more than a sign of life.
async fn answer(channel: &mut Channel) -> Result<Message, Error> {
    let address = channel.address;
    let receiving = async {
        loop {
            match channel.receive().await? {
                Message::File(_) | Message::Mark(_) => {}
                message => return Ok(message),
            }
        }
    };
    timeout(ANSWER_TIMEOUT, receiving).await.map_err(|_| no_answer(address))?
}

//! One consuming process's connection for one stream.

use crate::{
    host_cache::{Follower, HostCache},
    host_caches::HostCaches,
};
use std::{collections::HashMap, io, os::fd::AsFd, sync::Arc, time::Duration};
use tailcast_cache::{grant, lending};
use tailcast_proto::{
    ShardId,
    agent::{self, Answer, Hello, Want},
};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::UnixStream,
    sync::OwnedSemaphorePermit,
    task::JoinSet,
    time::timeout,
};

const HELLO_TIMEOUT: Duration = Duration::from_secs(10);
/// Requests under way. More wait in the socket.
const MAX_REQUESTS: usize = 4096;

/// Ends when the consumer goes or sends nonsense, or when the host cache does.
pub(crate) async fn run(
    socket: UnixStream,
    caches: Arc<HostCaches>,
    permit: Option<OwnedSemaphorePermit>,
) -> io::Result<()> {
    let mut socket = BufReader::with_capacity(1024, socket);
    let mut line = Vec::new();
    timeout(HELLO_TIMEOUT, (&mut socket).take(agent::MAX_HELLO_BYTES).read_until(b'\n', &mut line)).await??;
    let granted =
        match serde_json::from_slice::<Hello>(&line).ok().filter(|hello| hello.version == agent::VERSION) {
            None => Err("the agent cannot parse the request; use a client of its release or older".into()),
            Some(_) if permit.is_none() => {
                Err("the agent has too many consumers; raise its limit on open files".into())
            }
            Some(hello) => caches.get(hello).await,
        };
    let cache = match granted {
        Ok(cache) => cache,
        Err(reason) => return socket.write_all(&grant::refusal(&reason)).await,
    };
    let (ours, theirs) = lending::pair()?;
    grant::send(socket.get_ref(), cache.export.region().as_fd(), theirs)?;
    // A loan may outlive the connection, so its pins are heeded until the consumer has closed that socket too.
    let answering = answer(socket, &cache);
    tokio::select! {
        _ = async { tokio::join!(answering, lending::serve(ours, cache.lender.clone())) } => Ok(()),
        _ = cache.ended.wait() => Ok(()),
    }
}

async fn answer(mut socket: BufReader<UnixStream>, cache: &Arc<HostCache>) -> io::Result<()> {
    let mut followed = HashMap::<ShardId, Follower>::new();
    let mut requests = JoinSet::new();
    let mut bytes = [0; Want::BYTES];
    let mut filled = 0;
    loop {
        tokio::select! {
            Some(answer) = requests.join_next() => socket.write_all(&Answer::encode(&answer?)).await?,
            read = socket.read(&mut bytes[filled..]), if requests.len() < MAX_REQUESTS => match read? {
                0 => return Ok(()),
                len => filled += len,
            },
        }
        if filled == Want::BYTES {
            filled = 0;
            let (id, want) = Want::decode(&bytes, cache.feed.shards).map_err(io::Error::other)?;
            if let Want::Follow(shard) = want {
                followed.insert(shard, cache.follower(shard));
            }
            requests.spawn(grant_want(cache.clone(), id, want));
        }
    }
}

async fn grant_want(cache: Arc<HostCache>, id: u64, want: Want) -> Answer {
    let result = match want {
        Want::Ping => Ok(()),
        Want::Follow(shard) => Box::pin(cache.refresh(shard)).await,
        Want::Fill { shard, from, to } => Box::pin(cache.fill(shard, from..to)).await,
    };
    Answer {
        id,
        is_done: result
            .inspect_err(|error| tracing::warn!("a consumer's request has failed: {error}"))
            .is_ok(),
    }
}

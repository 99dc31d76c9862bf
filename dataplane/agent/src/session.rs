//! One consuming process's connection for one stream.

use crate::{
    mirror::{Follower, Mirror},
    mirrors::Mirrors,
};
use std::{collections::HashMap, io, os::fd::AsFd, sync::Arc, time::Duration};
use tailcast_cache::grant;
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

/// Ends when the consumer goes or sends nonsense, or when the mirror does.
pub(crate) async fn run(
    socket: UnixStream,
    mirrors: Arc<Mirrors>,
    seat: Option<OwnedSemaphorePermit>,
) -> io::Result<()> {
    let (mut socket, mut line) = (BufReader::with_capacity(1024, socket), Vec::new());
    timeout(HELLO_TIMEOUT, (&mut socket).take(agent::MAX_HELLO_BYTES).read_until(b'\n', &mut line)).await??;
    let granted =
        match serde_json::from_slice::<Hello>(&line).ok().filter(|hello| hello.version == agent::VERSION) {
            None => Err("the agent cannot parse the request; use a client of its release or older".into()),
            Some(_) if seat.is_none() => {
                Err("the agent has too many consumers; raise its limit on open files".into())
            }
            Some(hello) => mirrors.get(hello).await,
        };
    let mirror = match granted {
        Ok(mirror) => mirror,
        Err(reason) => return socket.write_all(&grant::refusal(&reason)).await,
    };
    grant::send(socket.get_ref(), mirror.region.as_fd())?;
    tokio::select! {
        ended = answer(socket, &mirror) => ended,
        _ = mirror.ended.wait() => Ok(()),
    }
}

async fn answer(mut socket: BufReader<UnixStream>, mirror: &Arc<Mirror>) -> io::Result<()> {
    let (mut followed, mut requests) = (HashMap::<ShardId, Follower>::new(), JoinSet::new());
    let (mut bytes, mut filled) = ([0; Want::BYTES], 0);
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
            let (id, want) = Want::decode(&bytes, mirror.feed.shards).map_err(io::Error::other)?;
            if let Want::Follow(shard) = want {
                followed.insert(shard, mirror.follower(shard));
            }
            requests.spawn(grant_want(mirror.clone(), id, want));
        }
    }
}

async fn grant_want(mirror: Arc<Mirror>, id: u64, want: Want) -> Answer {
    let result = match want {
        Want::Ping => Ok(()),
        Want::Follow(shard) => Box::pin(mirror.refresh(shard)).await,
        Want::Fill { shard, from, to } => Box::pin(mirror.fill(shard, from..to)).await,
    };
    Answer {
        id,
        is_done: result
            .inspect_err(|error| tracing::warn!("a consumer's request has failed: {error}"))
            .is_ok(),
    }
}

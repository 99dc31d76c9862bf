//! What clients share, shown against a socket that stands in for a node.

use crate::{
    Client, ConsumerOptions, Via,
    context::{Context, Shared},
    read::Fetcher,
};
use std::{net::SocketAddr, sync::Arc, time::Duration};
use tailcast_api::{Access, AdminClient};
use tailcast_proto::{ShardId, StreamId, datagram::Request};
use tokio::{net::UdpSocket, time::timeout};

/// No test asks it anything.
const SERVER: &str = "127.0.0.1:1";

fn isolated() -> Client {
    Client { context: Context::new(AdminClient::new(SERVER).unwrap(), Arc::<Shared>::default()) }
}

/// A stream of one shard, on a sole node whose loop is at `node`.
fn access(node: SocketAddr, id: StreamId) -> Arc<Access> {
    let access = serde_json::json!({
        "cluster": "a",
        "stream": {
            "id": id, "name": "s", "version": 1, "created_ms": 0, "source": "a", "shards": 1, "to": [],
            "tree": tailcast_api::Tree::default(), "roll_bytes": 1, "roll_age_ms": 1, "deleted": false,
        },
        "nodes": [{
            "name": "a", "server": SERVER, "duty": "active", "roles": ["data_cache", "metadata_cache"],
            "instance": 1, "loops": [node], "certificate": [],
        }],
        "replicas": { "data": 1, "metadata": 1 },
        "is_shared": false,
        "owners": [{ "node": 0, "loop": 0 }],
        "alternatives": [],
    });
    Arc::new(serde_json::from_value(access).unwrap())
}

async fn attach(client: &Client, node: &UdpSocket, stream: u128) -> Arc<Fetcher> {
    let options = ConsumerOptions::new().via(Via::Network).failover_after(None).read_options();
    client
        .context
        .attach(access(node.local_addr().unwrap(), StreamId(stream)), &options, &[], None)
        .await
        .unwrap()
}

/// The address from which the fetcher asks the node for heads.
async fn socket_of(fetcher: &Fetcher, node: &UdpSocket) -> SocketAddr {
    let hearing = async {
        let mut datagram = [0; 1500];
        loop {
            let (len, from) = node.recv_from(&mut datagram).await.unwrap();
            if Request::decode(&datagram[..len]).unwrap().key.stream == fetcher.access().stream.id {
                return from;
            }
        }
    };
    tokio::select! {
        from = timeout(Duration::from_secs(30), hearing) => from.unwrap(),
        ended = fetcher.follow(&[ShardId(0)]) => panic!("{ended:?}"),
    }
}

/// Whether two clients share the fetcher of one stream, and the socket of two. The first is dropped early, since
/// programs keep consumers longer than clients.
async fn shared_by(make: impl Fn() -> Client) -> [bool; 2] {
    let node = UdpSocket::bind("127.0.0.1:0").await.unwrap();
    let first = attach(&make(), &node, 1).await;
    let second = make();
    let same_stream = attach(&second, &node, 1).await;
    let other_stream = attach(&second, &node, 2).await;
    [
        Arc::ptr_eq(&first, &same_stream),
        socket_of(&first, &node).await == socket_of(&other_stream, &node).await,
    ]
}

#[tokio::test]
async fn separate_clients_share_fetchers_and_sockets() {
    assert_eq!(shared_by(|| Client::new(SERVER).unwrap()).await, [true, true]);
}

#[tokio::test]
async fn isolated_clients_share_neither() {
    assert_eq!(shared_by(isolated).await, [false, false]);
}

#[test]
fn the_blocking_client_shares_with_the_async_one() {
    let blocking = crate::blocking::Client::new(SERVER).unwrap();
    assert!(Arc::ptr_eq(&blocking.0.context.shared, &Client::new(SERVER).unwrap().context.shared));
}

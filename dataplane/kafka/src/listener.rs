//! The listener's threads, and accepting connections.

use crate::{
    broker::{Broker, Counts, Settings},
    connection,
    handlers::{Login, Session},
    host::Host,
    limits,
};
use std::{io, net::SocketAddr, sync::Arc, time::Duration};
use tailcast_api::AdminClient;
use tailcast_client::internal;
use tailcast_trust::Holder;
use tokio::{
    net::{TcpListener, TcpStream},
    runtime::{Builder, Runtime},
    time::{sleep, timeout},
};
use tokio_rustls::TlsAcceptor;

/// After this long an outage is the client's to retry, perhaps at another broker.
const RETRY_FOR: Duration = Duration::from_secs(10);
const SWEEP_EVERY: Duration = Duration::from_secs(2);
const TLS_HANDSHAKE: u8 = 22;

/// It stops when it is dropped.
pub struct Listener {
    broker: Arc<Broker>,
    runtime: Option<Runtime>,
}

impl Listener {
    /// `admin` reaches the node's own admin API. Nothing is served yet.
    pub fn new(settings: Settings, host: Arc<dyn Host>, admin: &AdminClient) -> io::Result<Self> {
        let runtime = Builder::new_multi_thread()
            .worker_threads(settings.threads)
            .thread_name("kafka")
            .enable_all()
            .build()?;
        let broker = Broker::new(settings, host, internal::client(admin).retry_for(RETRY_FOR));
        Ok(Self { broker: broker.into(), runtime: Some(runtime) })
    }

    /// The socket must not block.
    pub fn serve(&self, socket: std::net::TcpListener) -> io::Result<()> {
        let _inside = self.runtime.as_ref().map(Runtime::enter);
        tokio::spawn(accept(self.broker.clone(), TcpListener::from_std(socket)?));
        let broker = self.broker.clone();
        tokio::spawn(async move {
            loop {
                sleep(SWEEP_EVERY).await;
                broker.topics.sweep();
            }
        });
        Ok(())
    }

    pub fn counts(&self) -> Counts {
        self.broker.counts()
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

async fn accept(broker: Arc<Broker>, listener: TcpListener) {
    loop {
        let Ok((socket, peer)) = listener.accept().await else {
            sleep(Duration::from_millis(100)).await;
            continue;
        };
        let Ok(permit) = broker.connections.clone().try_acquire_owned() else {
            let most = broker.settings.max_connections;
            broker.warn(format!("the Kafka listener has {most} connections and takes no more; add a node"));
            continue;
        };
        let broker = broker.clone();
        tokio::spawn(async move {
            if let Err(why) = admit(&broker, socket, peer).await {
                broker.warn(format!("closed the connection of a Kafka client at {}: {why}", peer.ip()));
            }
            drop(permit);
        });
    }
}

async fn admit(broker: &Arc<Broker>, mut socket: TcpStream, peer: SocketAddr) -> Result<(), String> {
    let _ = socket.set_nodelay(true);
    let login = Login::new(broker.clone(), peer.ip());
    let Some(credential) = &broker.settings.credential else {
        let (input, output) = socket.split();
        return connection::serve(input, output, Session::new(broker.clone(), peer, login)).await;
    };
    let handshake = async {
        let mut first = [TLS_HANDSHAKE];
        if socket.peek(&mut first).await.unwrap_or(0) == 0 {
            return Ok(None);
        }
        if first != [TLS_HANDSHAKE] {
            return Err("it does not speak TLS; set its `security.protocol` to SSL or SASL_SSL".to_owned());
        }
        let accepting = TlsAcceptor::from(credential.current().kafka_server.clone()).accept(socket);
        // Only TLS itself gives this kind of error. Any other means that the client has gone.
        let accepted = accepting.await.map(Some);
        accepted.or_else(|error| if error.kind() == io::ErrorKind::InvalidData { Err(error) } else { Ok(None) }).map_err(|error| {
            format!(
                "TLS has failed ({error}); it needs TLS 1.3 and the authority's certificate, and the node's credential \
                 must name the advertised host (`tailcast certs node --host`)"
            )
        })
    };
    let shaken = timeout(limits::HANDSHAKE_TIMEOUT, handshake).await.unwrap_or(Ok(None));
    let Some(socket) = shaken.inspect_err(|why| broker.host.deny(login.actor().denial("connect", why)))?
    else {
        return Ok(());
    };
    let holder = socket.get_ref().1.peer_certificates().and_then(|chain| Holder::of(chain.first()?));
    holder.map_or(Ok(()), |holder| login.enter(holder))?;
    let (input, output) = tokio::io::split(socket);
    connection::serve(input, output, Session::new(broker.clone(), peer, login)).await
}

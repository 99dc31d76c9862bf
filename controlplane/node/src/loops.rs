//! The control plane's side of the loops.

use crate::emulation::Emulation;
use anyhow::{Context, Result, ensure};
use std::{net::SocketAddr, sync::Arc, task::Waker, time::Duration};
use tailcast_config::{Config, DiskIo};
use tailcast_engine::{Command, Guard, Reply, Report, Setup, ShardReport};
use tailcast_net::{DeviceMonitor, DeviceReport, poll::Sleeper};
use tailcast_proto::StreamId;
use tailcast_quic::settings::Identity;
use tailcast_schedule::View;
use tailcast_service::ports;
use tailcast_store::DiskOptions;
use tokio::{
    signal::unix::{Signal, SignalKind, signal},
    sync::oneshot,
    task::JoinSet,
    time::timeout,
};

/// A loop that takes longer to answer has hung.
const REPORT_TIMEOUT: Duration = Duration::from_secs(3);

/// Puts a command on a loop's ring, or gives it back while that is full.
type Ring = Box<dyn Fn(Command) -> Option<Command> + Send + Sync>;

pub struct Loops {
    rings: Vec<Ring>,
    addresses: Vec<SocketAddr>,
    device: Arc<DeviceMonitor>,
}

/// For a NIC that has hung without its driver noticing.
async fn reset_on_signal(mut signals: Signal, device: Arc<DeviceMonitor>) {
    while signals.recv().await.is_some() {
        if !device.ask_for_reset() {
            tracing::warn!("SIGUSR2 is ignored: it resets a PCI device of DPDK, and this node has none");
        }
    }
}

impl Loops {
    /// Also returns a task for each loop, which ends when the loop does.
    pub async fn start(
        config: &Config,
        identity: &Identity,
        guard: Option<Guard>,
        emulation: Option<&Emulation>,
    ) -> Result<(Self, JoinSet<()>)> {
        let sleepers = config.loops.cores.iter().map(|_| Sleeper::new()).collect::<Result<Vec<_>, _>>()?;
        let wakers: Vec<Waker> = sleepers.iter().cloned().map(Waker::from).collect();
        let (ports, device) = ports::open(config, &wakers)?;
        ports::warn_of_small_buffers(&device);
        tokio::spawn(reset_on_signal(signal(SignalKind::user_defined2())?, device.clone()));
        let addresses = ports.iter().map(|port| port.address()).collect();
        let polling = config.loops.polling.into();
        let mut rings: Vec<Ring> = Vec::new();
        let mut running = JoinSet::new();
        let disk = DiskOptions {
            try_io_uring: config.disk.io != DiskIo::Threads,
            // Two nodes may write the same bytes of a copy at once, which is safe only through one page cache.
            direct_bytes: (config.disk.direct_io && config.storage.is_none())
                .then_some(DiskOptions::DIRECT_BYTES),
            lone_appends: config.disk.group_commit.then_some(DiskOptions::LONE_APPENDS),
        };
        for (index, (port, &core)) in ports.into_iter().zip(&config.loops.cores).enumerate() {
            let identity = identity.clone();
            let port = match emulation {
                Some(emulation) => emulation.wrap(port),
                None => port,
            };
            let cluster = View::new(Vec::new(), config.replicas(), 0).for_loops();
            let setup = Setup {
                index,
                sleeper: Some(sleepers[index].clone()),
                core,
                polling,
                port,
                identity,
                guard: guard.clone(),
                disk,
                cluster,
                rates: config.rates(wakers.len()),
            };
            let (handle, thread) = tailcast_engine::spawn(setup).context("cannot start a loop")?;
            rings.push(Box::new(move |command| handle.send(command).err().map(|refused| *refused)));
            running.spawn_blocking(move || drop(thread.join()));
        }
        let loops = Self { rings, addresses, device };
        ensure!(
            config.disk.io != DiskIo::IoUring
                || loops.totals().await?.iter().all(|report| report.uses_io_uring),
            "`disk.io` asks for io_uring, which the kernel refuses; allow it (kernel.io_uring_disabled, seccomp), or use \"auto\""
        );
        Ok((loops, running))
    }

    /// One loop that only answers flushes and detaches, and passes all other commands on.
    #[cfg(test)]
    pub fn fake() -> (Arc<Self>, std::sync::mpsc::Receiver<Command>) {
        let (sender, commands) = std::sync::mpsc::channel();
        let ring = move |command| {
            match command {
                Command::Flush(reply) | Command::Detach { reply, .. } | Command::Export { reply, .. } => {
                    reply(())
                }
                Command::Report { .. } | Command::Shards { .. } => {}
                other => drop(sender.send(other)),
            }
            None
        };
        (Self { rings: vec![Box::new(ring)], addresses: Vec::new(), device: Arc::default() }.into(), commands)
    }

    pub fn addresses(&self) -> &[SocketAddr] {
        &self.addresses
    }

    pub fn device(&self) -> DeviceReport {
        self.device.report()
    }

    pub fn count(&self) -> usize {
        self.rings.len()
    }

    pub async fn send(&self, index: usize, mut command: Command) {
        while let Some(refused) = self.rings[index](command) {
            command = refused;
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
    }

    pub async fn send_all(&self, command: impl Fn() -> Command) {
        for index in 0..self.count() {
            self.send(index, command()).await;
        }
    }

    /// Sends each loop the command made from its index and a reply, and gathers the replies.
    pub async fn ask_all<T: Send + 'static>(
        &self,
        mut command: impl FnMut(usize, Reply<T>) -> Command,
    ) -> Result<Vec<T>> {
        let mut replies = Vec::new();
        for index in 0..self.count() {
            let (sender, receiver) = oneshot::channel();
            self.send(index, command(index, Box::new(move |reply| drop(sender.send(reply))))).await;
            replies.push(receiver.await.context("a loop has ended; restart the node")?);
        }
        Ok(replies)
    }

    /// Returns once every loop has taken another turn.
    pub async fn advance(&self) -> bool {
        self.ask_all(|_, reply| Command::Flush(reply)).await.is_ok()
    }

    /// With every shard.
    pub async fn reports(&self) -> Result<Vec<Report>> {
        self.ask_in_time(|reply| Command::Report { streams: None, reply }).await
    }

    /// With no shards.
    pub async fn totals(&self) -> Result<Vec<Report>> {
        self.ask_in_time(|reply| Command::Report { streams: Some([].into()), reply }).await
    }

    /// Those of one stream, or of all.
    pub async fn shards(&self, only: Option<StreamId>) -> Result<Vec<ShardReport>> {
        let streams = || only.map(|stream| [stream].into());
        let of_loops = self.ask_in_time(|reply| Command::Shards { streams: streams(), reply }).await?;
        Ok(of_loops.into_iter().flatten().collect())
    }

    async fn ask_in_time<T: Send + 'static>(&self, command: impl Fn(Reply<T>) -> Command) -> Result<Vec<T>> {
        let replies = timeout(REPORT_TIMEOUT, self.ask_all(|_, reply| command(reply))).await;
        replies
            .context("a loop does not answer; see that nothing else holds its core, or restart the node")?
    }

    pub async fn stop(&self, running: JoinSet<()>) {
        let stopping = async {
            self.send_all(|| Command::Stop).await;
            running.join_all().await;
        };
        // All that was acknowledged is on disk, so a hung loop need not be waited for.
        let _ = timeout(REPORT_TIMEOUT, stopping).await;
    }
}

//! The control plane's hold on the loops.

use super::{emulation::Emulation, view::View};
use crate::{
    config::{Config, DiskIo},
    ports,
};
use anyhow::{Context, Result, ensure};
use std::{net::SocketAddr, task::Waker, time::Duration};
use tailcast_engine::{Command, Guard, Handle, Reply, Report, Setup};
use tailcast_net::poll::Sleeper;
use tailcast_quic::settings::Identity;
use tokio::{sync::oneshot, task::JoinSet, time::timeout};

/// A loop that takes longer to answer has hung.
const REPORT_TIMEOUT: Duration = Duration::from_secs(3);

pub struct Loops {
    handles: Vec<Handle>,
    pub addresses: Vec<SocketAddr>,
    pub packet_pool_bytes: u64,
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
        let (ports, packet_pool_bytes) = ports::open(config, &wakers)?;
        let addresses = ports.iter().map(|port| port.address()).collect();
        let polling = config.loops.polling.into();
        let (mut handles, mut running, try_io_uring) =
            (Vec::new(), JoinSet::new(), config.disk.io != DiskIo::Threads);
        for (index, (port, &core)) in ports.into_iter().zip(&config.loops.cores).enumerate() {
            let (sleepers, identity) = (sleepers.clone(), identity.clone());
            let port = match emulation {
                Some(emulation) => emulation.wrap(port),
                None => port,
            };
            let cluster = View::new(Vec::new(), config.replicas(), 0).for_loops();
            let setup = Setup {
                index,
                sleepers,
                core,
                polling,
                port,
                identity,
                guard: guard.clone(),
                try_io_uring,
                cluster,
                rates: config.rates(wakers.len()),
            };
            let (handle, thread) = tailcast_engine::spawn(setup).context("cannot start a loop")?;
            handles.push(handle);
            running.spawn_blocking(move || drop(thread.join()));
        }
        let loops = Self { handles, addresses, packet_pool_bytes };
        ensure!(
            config.disk.io != DiskIo::IoUring
                || loops.reports().await?.iter().all(|report| report.uses_io_uring),
            "`disk.io` asks for io_uring, which the kernel refuses; allow it (kernel.io_uring_disabled, seccomp), or use \"auto\""
        );
        Ok((loops, running))
    }

    pub fn count(&self) -> usize {
        self.handles.len()
    }

    pub async fn send(&self, index: usize, mut command: Command) {
        while let Err(refused) = self.handles[index].send(command) {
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

    pub async fn reports(&self) -> Result<Vec<Report>> {
        let reports = timeout(REPORT_TIMEOUT, self.ask_all(|_, reply| Command::Report(reply))).await;
        reports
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

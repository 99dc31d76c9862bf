//! Builds the components in order, gives each the ones that it needs, and starts their tasks.

use crate::{
    admin::{
        self, AccessFinder, HostCheck, StreamLookup, cluster_routes, group_routes, monitoring_routes,
        recovery_routes, repair_route, revocation_routes, stream_routes,
    },
    audit::Audit,
    catalog::{Catalog, Compactor},
    change_log::ChangeLog,
    disk_floor::DiskFloor,
    emulation::Emulation,
    grants::{ConnectionPermits, MappingGrants, RdmaGrants, Socket},
    groups::GroupHost,
    kafka::{KafkaHost, warn_of_unnamed_host},
    loops::Loops,
    membership::{Absentees, Gossip, Membership, Orders, autoscale, join},
    monitoring::{
        Consumers, GroupMonitor, History, Metrics, Problems, Readers, StatusInputs, StatusMonitor,
        StreamMonitor,
    },
    peering::{
        Follower, LinkProber, MtuProber, PathWatcher, Publisher, TopologyEditor, TreeHealth, TreePlanner,
    },
    placement::{HeldShards, Inventory, Placer, ScheduleStore, Scheduler},
    provenance::{Screen, Signatures},
    recovery::{Gatherer, Histories, Promoter, Rebuilder, Recovery, Responder, StartCheck, TroubleHandler},
    revocations::RevocationList,
    routing::Routing,
    scrub::{self, Findings, ScrubInputs},
    security::Security,
    served::ServedStreams,
    settings::Settings,
    storage::{DataDir, Storage},
    streams::{Editor, Reconciler, StreamQuota},
    survey::Surveyor,
    trigger::Trigger,
};
use anyhow::{Context, Result};
use axum::Router;
use std::{net::SocketAddr, sync::Arc};
use tailcast_api::{AdminClient, NodeAccess};
use tailcast_config::Config;
use tailcast_engine::Command;
use tailcast_proto::placement::Duty;
use tailcast_schedule::StorageKind;
use tailcast_service::memory::open_pool;
use tailcast_verbs::Choice;
use tokio::task::JoinSet;

/// What is left to serve, to reload and to stop, once a node has started.
pub struct Started {
    pub api: Router,
    pub read_only_api: Router,
    pub security: Arc<Security>,
    pub socket: Option<Socket>,
    pub mappings: Arc<MappingGrants>,
    pub status: Arc<StatusMonitor>,
    pub settings: Arc<Settings>,
    pub routing: Arc<Routing>,
    pub membership: Arc<Membership>,
    pub absentees: Arc<Absentees>,
    pub orders: Arc<Orders>,
    /// `None` on a sole node.
    pub gossip: Option<Gossip>,
    pub loops: Arc<Loops>,
    /// It does not serve yet.
    pub kafka: Option<Arc<tailcast_kafka::Listener>>,
    /// Each ends when its loop does.
    pub running: JoinSet<()>,
}

/// Opens the streams, meets the other nodes if there can be any, and takes this node's shards. `server` is the address
/// of its admin API, and `kafka` the one that is bound for Kafka clients.
pub async fn start(
    config: &Arc<Config>,
    data: &DataDir,
    storage: &Arc<Storage>,
    server: SocketAddr,
    kafka: Option<SocketAddr>,
) -> Result<Started> {
    let cluster = &config.cluster;
    // Small enough for any reader of JSON.
    let instance = getrandom::u64().context("cannot draw a random number")? >> 11;
    let changes = Arc::new(ChangeLog::new(instance));
    let trigger = Arc::new(Trigger::default());

    // What the host must provide.
    let audit = Audit::start(data.root()).context("cannot start the audit log's thread")?;
    let security = Arc::new(Security::open(config, storage, audit)?);
    let admin = AdminClient::new(tailcast_api::DEFAULT_SERVER)?
        .with_credential(security.credential().cloned())
        .of_cluster(cluster);
    let pool = open_pool(config)?;
    let routing = Arc::new(Routing::open(config.clone(), storage.clone(), changes.clone(), trigger.clone())?);
    let emulation = Emulation::start(config)?;
    let (loops, running) =
        Loops::start(config, data.identity(), security.guard(config), emulation.as_deref()).await?;
    let loops = Arc::new(loops);
    let served = Arc::new(ServedStreams::new(config.clone(), instance, storage.clone(), loops.clone(), pool));
    let revocations = RevocationList::start(
        storage.clone(),
        security.clone(),
        loops.clone(),
        served.clone(),
        changes.clone(),
    )
    .await;
    let permits = ConnectionPermits::new(tailcast_cache::grant::connection_permits());
    let socket = Socket::bind(config, data)?;
    let mappings = Arc::new(MappingGrants::new(instance, security.clone(), served.clone(), permits.clone()));
    // A NIC sends a cache's bytes as they are.
    let rdma_device = if config.security.require_sealed_reads { &Choice::Off } else { &config.rdma };
    let rdma = Arc::new(RdmaGrants::open(rdma_device, served.clone(), permits)?);

    // The nodes, the shards and the streams.
    let access = NodeAccess {
        name: config.node.clone(),
        server,
        duty: Duty::Active,
        roles: config.roles.clone(),
        instance,
        loops: loops.addresses().into(),
        certificate: data.identity().certificate.clone(),
        socket: socket.as_ref().map(|socket| socket.path().into()),
        has_rdma: rdma.port().is_some(),
        kafka: kafka.and_then(|bound| config.kafka.advertised(bound)),
        has_epochs: true,
        has_sealed_reads: security.credential().is_some(),
        bound: None,
    }
    .advertising(config.advertised_server(server), config.advertised_loops(loops.addresses()));
    let settings = Arc::new(Settings::new(config.clone(), loops.clone()));
    let catalog = Arc::new(Catalog::new(cluster.clone()));
    let membership =
        Arc::new(Membership::new(config.clone(), access, loops.clone(), changes.clone(), trigger.clone()));
    let absentees = Absentees::start(config.clone(), storage.clone(), membership.access(), admin.clone());
    let orders = Arc::new(Orders::new(storage.kind(), membership.clone(), admin.clone()));
    let schedule = Arc::new(ScheduleStore::new(membership.clone(), changes.clone(), trigger.clone()));
    let held = Arc::new(HeldShards::default());
    let inventory = Arc::new(Inventory::new(
        config.node.clone(),
        loops.clone(),
        served.clone(),
        held.clone(),
        schedule.clone(),
        admin.clone(),
    ));
    let scheduler = Arc::new(Scheduler::new(catalog.clone(), schedule.clone(), inventory.clone()));
    let placer = Placer::new(
        config.clone(),
        storage.clone(),
        loops.clone(),
        routing.clone(),
        schedule.clone(),
        held.clone(),
        inventory.clone(),
    );
    let reconciler =
        Arc::new(Reconciler::new(storage.clone(), catalog.clone(), served.clone(), placer, changes.clone()));
    let floor = DiskFloor::start(storage.root().into(), settings.clone(), membership.clone(), &loops).await;
    let signatures =
        Arc::new(Signatures::new(cluster.clone(), security.credential().cloned(), changes.clone()));
    let screen = Arc::new(Screen::new(
        catalog.clone(),
        routing.clone(),
        settings.clone(),
        security.clone(),
        signatures.clone(),
    ));
    let surveyor = Arc::new(Surveyor::new(
        cluster.clone(),
        membership.clone(),
        routing.clone(),
        screen.clone(),
        admin.clone(),
    ));
    let editor =
        Arc::new(Editor::new(catalog.clone(), routing.clone(), reconciler.clone(), surveyor.clone()));
    let quota = Arc::new(StreamQuota::new(catalog.clone(), editor.clone(), security.clone()));
    let histories =
        Arc::new(Histories::new(catalog.clone(), loops.clone(), membership.clone(), admin.clone()));

    let streams = Arc::new(StreamMonitor::new(catalog.clone(), served.clone(), inventory.clone()));

    // Groups and Kafka clients.
    let groups = GroupHost {
        storage: storage.clone(),
        catalog: catalog.clone(),
        membership: membership.clone(),
        routing: routing.clone(),
        reconciler: reconciler.clone(),
        histories: histories.clone(),
        admin: admin.clone(),
    }
    .start();
    if let Some((credential, address)) = security.credential().zip(membership.access().kafka.as_deref()) {
        warn_of_unnamed_host(credential, address);
    }
    let kafka_host = kafka.map(|_| KafkaHost {
        control: tokio::runtime::Handle::current(),
        security: security.clone(),
        catalog: catalog.clone(),
        schedule: schedule.clone(),
        reconciler: reconciler.clone(),
        editor: editor.clone(),
        quota: quota.clone(),
        groups: groups.clone(),
        streams: streams.clone(),
    });
    let kafka =
        kafka_host.map(|host| host.into_listener(config, &admin, server).map(Arc::new)).transpose()?;

    // Monitoring.
    let group_monitor = Arc::new(GroupMonitor::new(groups.clone(), streams.clone()));
    let consumers = Arc::new(Consumers::new(streams.clone()));
    let history = Arc::new(History::default());
    let problems = Problems::new(
        (membership.clone(), absentees.clone()),
        settings.clone(),
        catalog.clone(),
        rdma.clone(),
        security.clone(),
        routing.clone(),
        scheduler.clone(),
    )
    .and(storage, |storage| storage.calls().problems())
    .and(&revocations, RevocationList::problems)
    .and(&screen, Screen::problems)
    .and(&floor, DiskFloor::problems);
    let findings = Arc::new(Findings::default());
    let inputs = StatusInputs {
        findings: findings.clone(),
        config: config.clone(),
        storage: storage.clone(),
        security: security.clone(),
        emulation: emulation.clone(),
        loops: loops.clone(),
        membership: membership.clone(),
        routing: routing.clone(),
        served: served.clone(),
        rdma: rdma.clone(),
    };
    let status = Arc::new(StatusMonitor::new(inputs, streams.clone(), problems));
    let metrics = Metrics::new(
        storage.clone(),
        loops.clone(),
        routing.clone(),
        scheduler.clone(),
        status.clone(),
        streams.clone(),
        Readers { consumers: consumers.clone(), groups: group_monitor.clone(), kafka: kafka.clone() },
    );

    // The start check lets them go.
    loops.send_all(|| Command::HoldAppends(true)).await;
    reconciler.lock().await.catch_up().await?;
    let gossip = match storage.kind() {
        StorageKind::Sole => {
            membership.stand_alone().await;
            reconciler.lock().await.reconcile_at_start().await;
            None
        }
        StorageKind::Shared => {
            let mut gossip = Gossip::open(
                config,
                security.clone(),
                membership.clone(),
                absentees.clone(),
                catalog.clone(),
                trigger.clone(),
            )
            .await?;
            join(config, &mut gossip, &absentees).await?;
            // A node that is new to the cluster gets only new chunks: growing migrates nothing.
            if data.is_restart() && config.cache.repair_rate.0 > 0 {
                loops.send_all(|| Command::Refill).await;
            }
            tokio::spawn(autoscale(
                settings.clone(),
                membership.clone(),
                orders.clone(),
                config.cache.replicas,
            ));
            tokio::spawn(scheduler.run(settings.clone(), changes.clone()));
            Some(gossip)
        }
    };
    tokio::spawn(reconciler.clone().run(trigger));
    tokio::spawn(storage.reserve().keep_filled());
    tokio::spawn(storage.calls().clone().probe(storage.root().into()));
    tokio::spawn(Compactor::new(storage.clone(), catalog.clone()).run({
        let membership = membership.clone();
        move || membership.complete_view()
    }));
    tokio::spawn(history.clone().run(loops.clone(), membership.clone()));
    tokio::spawn(security.clone().follow_changes(settings.clone(), loops.clone()));
    tokio::spawn(signatures.clone().follow_renewals());
    Follower::new(
        catalog.clone(),
        membership.clone(),
        routing.clone(),
        schedule.clone(),
        editor.clone(),
        (screen.clone(), revocations.clone()),
        admin.clone(),
    )
    .start(changes.clone());
    let link_prober =
        LinkProber::new(loops.clone(), catalog.clone(), membership.clone(), routing.clone(), streams.clone());
    tokio::spawn(link_prober.run());
    let planner = TreePlanner::new(catalog.clone(), membership.clone(), routing.clone(), editor.clone());
    tokio::spawn(planner.run(changes.clone()));

    // Recovery.
    StartCheck::new(catalog.clone(), served.clone(), editor.clone(), surveyor.clone(), histories.clone())
        .start(loops.clone(), &routing)
        .await;
    let gatherer = Gatherer::new(
        catalog.clone(),
        membership.clone(),
        editor.clone(),
        surveyor.clone(),
        histories.clone(),
    );
    tokio::spawn(Arc::new(gatherer).run(changes.clone()));
    tokio::spawn(
        TroubleHandler::new(
            catalog.clone(),
            storage.clone(),
            loops.clone(),
            served.clone(),
            held,
            editor.clone(),
        )
        .run(),
    );
    let recovery = Recovery {
        responder: Responder::new(
            catalog.clone(),
            editor.clone(),
            surveyor.clone(),
            histories.clone(),
            screen,
            signatures.clone(),
        )
        .into(),
        promoter: Promoter::new(
            catalog.clone(),
            routing.clone(),
            editor.clone(),
            surveyor,
            histories.clone(),
        )
        .into(),
        rebuilder: Rebuilder::new(catalog.clone(), editor.clone(), histories.clone()).into(),
        histories,
    };

    let repairs = scrub::start(ScrubInputs {
        settings: settings.clone(),
        loops: loops.clone(),
        catalog: catalog.clone(),
        routing: routing.clone(),
        served: served.clone(),
        schedule: schedule.clone(),
        reconciler: reconciler.clone(),
        editor: editor.clone(),
        findings,
        admin: admin.clone(),
    });

    // The admin API.
    let lookup = StreamLookup::new(storage.kind(), catalog.clone(), reconciler);
    let trees = Arc::new(TreeHealth::new(cluster.clone(), routing.clone(), streams.clone(), admin.clone()));
    let finder = AccessFinder::new(
        cluster.clone(),
        storage.kind(),
        security.clone(),
        routing.clone(),
        served,
        schedule.clone(),
        editor.clone(),
    );
    let topology = TopologyEditor::new(cluster.clone(), membership.clone(), routing.clone(), admin);
    let mtu_prober =
        Arc::new(MtuProber::new(cluster.clone(), loops.clone(), membership.clone(), routing.clone()));
    tokio::spawn(
        PathWatcher::new(config.clone(), membership.clone(), routing.clone(), mtu_prober.clone()).run(),
    );
    let publisher =
        Publisher::new(changes, catalog.clone(), routing.clone(), schedule, signatures, revocations.clone());
    let read_only_api = monitoring_routes::read_only(
        loops.clone(),
        (membership.clone(), absentees.clone()),
        status.clone(),
        metrics.into(),
        history,
        consumers.clone(),
    )
    .merge(group_routes::read_only(group_monitor))
    .merge(stream_routes::read_only(lookup.clone(), streams.clone(), trees.clone()));
    let api = read_only_api
        .clone()
        .merge(recovery_routes::all(lookup.clone(), recovery, emulation.clone()))
        .merge(repair_route::route(lookup.clone(), repairs))
        .merge(stream_routes::for_clients(lookup, finder.into(), streams, consumers, rdma))
        .merge(group_routes::calls(groups, cluster.clone()))
        .merge(revocation_routes::all(revocations))
        .merge(stream_routes::changes(editor, quota))
        .merge(cluster_routes::for_operators(orders.clone(), topology.into(), mtu_prober))
        .merge(cluster_routes::for_dead_nodes(absentees.clone()))
        .merge(cluster_routes::for_nodes(
            loops.clone(),
            inventory,
            publisher.into(),
            catalog,
            trees,
            emulation,
        ));
    let api = admin::authorized(api, cluster.clone(), security.clone(), settings.clone());
    let host_check = HostCheck::new(settings.clone(), security.clone());
    let api = if security.credential().is_some() { api } else { host_check.guard(api) };
    let read_only_api = host_check.guard(read_only_api);
    Ok(Started {
        api,
        read_only_api,
        security,
        socket,
        mappings,
        status,
        settings,
        routing,
        membership,
        absentees,
        orders,
        gossip,
        loops,
        kafka,
        running,
    })
}

//! A node of a cluster. Kafka's consumer group decides which partitions it runs, and Kafka's transactions decide what
//! has happened in them; nodes never talk to each other.
//!
//! Each partition has a [`worker`] with machines of its own. What the node itself receives goes through its *front*,
//! a [`Runtime`] that runs no statement, and on to a topic. All alerts go to one topic, which each node copies for its
//! subscribers, and from which the owner of the first partition feeds the sinks.

mod brief;
mod brokers;
mod changes;
mod clock;
mod crew;
mod engines;
mod exchange;
mod files;
mod follow;
mod health;
mod inputs;
mod keys;
mod registry;
mod snapshots;
mod status;
mod worker;

use std::io::ErrorKind;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use espial_connectors::objects::Objects;
pub(crate) use health::Partition;
use tokio::runtime::Handle;
use tokio::sync::{Mutex, oneshot, watch};

use self::brief::Brief;
use self::brokers::Brokers;
use self::registry::Registry;
use self::status::Roster;
use super::config::Config;
use super::live::{Couriers, Ended, Lease, Refusal, Runtime, Shelf, Tables};
use super::rules::RuleFile;
use super::store::{Feed, Mirror};

/// How long a stopping node waits to have left the group.
const LEAVING: Duration = Duration::from_secs(15);

/// What the node shares with its threads.
struct Common {
    node: String,
    brokers: Brokers,
    objects: Objects,
    executor: Handle,
    brief: watch::Sender<Brief>,
    roster: watch::Sender<Roster>,
    tables: watch::Receiver<Tables>,
    lease: Lease,
    /// What has made the node unable to go on.
    failure: watch::Sender<Option<String>>,
    stopped: AtomicBool,
}

pub(crate) struct Node {
    common: Arc<Common>,
    pub(super) front: Arc<Runtime>,
    pub(super) feed: Feed,
    sinks: Mutex<Couriers>,
    crew: Mutex<crew::Crew>,
    /// Held while the node comes into line with the registry. It has the group's end, once that is joined.
    membership: Mutex<Option<oneshot::Receiver<()>>>,
    /// Held for a change of the registry, so that this node's requests do not fence each other.
    changing: Mutex<()>,
    stopping: watch::Sender<bool>,
}

impl Common {
    fn learn(&self, registry: Registry) {
        self.brief.send_if_modified(|brief| {
            let is_newer = registry.version > brief.registry.version;
            if is_newer {
                brief.registry = registry.into();
            }
            is_newer
        });
    }

    fn fail(&self, cause: String) {
        self.failure.send_modify(|failure| _ = failure.get_or_insert(cause));
    }

    fn has_stopped(&self) -> bool {
        self.stopped.load(Ordering::Relaxed)
    }
}

/// [`super::aside`] for a job that may refuse.
async fn aside<T: Send + 'static>(job: impl FnOnce() -> Result<T, Refusal> + Send + 'static) -> Result<T, Refusal> {
    super::aside(job).await.map_err(|error| Refusal::Unavailable(error.to_string()))?.ok_or(Refusal::Stopped)?
}

/// Finds the registry, or founds the cluster, and makes sure that this node sees the same objects as the others.
fn enter(brokers: &Brokers, objects: &Objects) -> Result<Registry, Refusal> {
    let entered = brokers.change_registry(|registry| {
        let objects = objects.under(&registry.id);
        let found =
            if registry.version == 0 { objects.put("cluster", Vec::new()) } else { objects.get("cluster").map(drop) };
        found.map_err(|error| match error.kind() {
            ErrorKind::NotFound => Refusal::Invalid("`snapshots` is not the place that the other nodes use".into()),
            _ => Refusal::Invalid(format!("cannot use `snapshots`: {error}")),
        })
    });
    entered.map(|(registry, ())| registry)
}

impl Node {
    /// Connects, and recovers the data directory. Nothing flows until `start`.
    pub async fn open(config: Config) -> Result<(Arc<Node>, Ended), String> {
        let (config, executor) = (Arc::new(config), Handle::current());
        let (own, handle) = (config.clone(), executor.clone());
        let connected = aside(move || {
            let settings = own.cluster.as_ref().expect("a node has a cluster");
            let objects = Objects::open(&settings.snapshots, handle);
            let objects =
                objects.map_err(|cause| Refusal::Invalid(format!("snapshots: {cause}")))?.under(&settings.name);
            let brokers = Brokers::connect(settings, &own.retention).map_err(Refusal::Unavailable)?;
            let held = |topic| brokers.topics.offsets(topic, 0).map_err(Refusal::Unavailable);
            let (changes, alerts) = (held(&brokers.registry)?, held(&brokers.alerts)?);
            let registry = enter(&brokers, &objects)?;
            Ok((objects.under(&registry.id), registry, changes.end, alerts.start, brokers))
        });
        let (objects, registry, changes, first_alert, brokers) =
            connected.await.map_err(|refusal| format!("cannot join the cluster: {refusal}"))?;
        let brief = Brief { registry: registry.into(), config };
        let front_config = brief.front_config();
        let (dir, origin) = (front_config.data_dir.clone(), &brief.registry.id);
        let (front, front_ended) = Runtime::open(front_config)?;
        let (first, retention) = (first_alert as u64 + 1, &brief.config.retention);
        let (mirror, feed) = Mirror::open(&dir.join("cluster-alerts"), front.feed(), origin, first, retention)
            .map_err(|error| format!("cannot use the data directory: {error}"))?;
        let lease = Lease::default();
        let shelf = Shelf::new(&dir, Some((objects.under("sinks"), lease.clone())));
        let sinks = Mutex::new(front.couriers(feed.clone(), shelf));
        let host = || rustix::system::uname().nodename().to_string_lossy().into_owned();
        let node = brief.cluster().node.clone().unwrap_or_else(|| format!("{}:{}", host(), std::process::id()));
        let (roster, failure, stopped, crew, membership, changing, stopping) = Default::default();
        let (brief, tables) = (watch::Sender::new(brief), front.tables());
        let common =
            Arc::new(Common { node, brokers, objects, executor, brief, roster, tables, lease, failure, stopped });
        common.follow_registry(changes)?;
        common.follow_alerts(mirror)?;
        let (mut failure, (end, ended)) = (common.failure.subscribe(), oneshot::channel());
        tokio::spawn(async move {
            tokio::select! {
                Ok(failure) = failure.wait_for(Option::is_some) => drop(end.send(Err(failure.clone().unwrap_or_default()))),
                outcome = front_ended => drop(outcome.map(|outcome| end.send(outcome))),
            }
        });
        Ok((Arc::new(Node { common, front, feed, sinks, crew, membership, changing, stopping }), ended))
    }

    /// Registers what is new in the files, and from then on keeps in line with the registry.
    pub async fn start(self: &Arc<Self>, files: Vec<RuleFile>) -> Result<(), Vec<String>> {
        let mut changes = self.common.brief.subscribe();
        let errors = self.reload(&self.brief().config, files).await;
        if !errors.is_empty() {
            return Err(errors);
        }
        let node = Arc::downgrade(self);
        tokio::spawn(async move {
            while changes.changed().await.is_ok()
                && let Some(node) = node.upgrade()
            {
                node.come_into_line().await.iter().for_each(|error| tracing::error!("{error}"));
            }
        });
        Ok(())
    }

    /// Applies the files as they are now: all that they change in the registry, or nothing.
    pub async fn reload(self: &Arc<Self>, config: &Config, files: Vec<RuleFile>) -> Vec<String> {
        let at_start = self.brief().config;
        let (cluster, data_dir) = (at_start.cluster.clone(), at_start.data_dir.clone());
        let config = Config { cluster, data_dir, allowed_hosts: at_start.allowed_hosts.clone(), ..config.clone() };
        match self.register_files(config.into(), files).await {
            Ok(()) => self.come_into_line().await,
            Err(refusal) => vec![refusal.to_string()],
        }
    }

    fn brief(&self) -> Brief {
        self.common.brief.borrow().clone()
    }

    /// Makes the front, the sinks and the membership what the registry calls for. Returns the errors.
    async fn come_into_line(self: &Arc<Self>) -> Vec<String> {
        let mut membership = self.membership.lock().await;
        if *self.stopping.borrow() {
            return Vec::new();
        }
        let brief = self.brief();
        if let Err(refusal) = self.front.assume(brief.registry.modules.clone(), brief.registry.keys()).await {
            return vec![refusal.to_string()];
        }
        let unknown = Vec::from_iter(brief.registry.sources.keys().filter(|name| brief.source(name).is_err()));
        let mut errors = self.front.connect(&brief.front_config(), &unknown).await;
        self.staff_sinks().await;
        if let (None, Some(count)) = (&*membership, brief.registry.partitions) {
            match self.common.follow_partitions(count).and_then(|()| self.join(count)) {
                Ok(has_left) => *membership = Some(has_left),
                Err(fault) => errors.push(fault),
            }
        }
        errors
    }

    /// The sinks run where the first partition does.
    async fn staff_sinks(&self) {
        let mut sinks = self.sinks.lock().await;
        let (is_first, brief) = (self.crew.lock().await.contains_key(&0), self.brief());
        let is_wanted = |name: &String| is_first && brief.registry.sinks.contains_key(name);
        sinks.names().iter().filter(|name| !is_wanted(name)).for_each(|name| sinks.stop(name));
        if !is_first {
            return;
        }
        for (name, shared) in &brief.registry.sinks {
            match brief.sink(name) {
                Ok(settings) => sinks.start(name, settings, shared.origin.clone(), shared.since),
                Err(cause) => tracing::error!("{cause}; its alerts wait"),
            }
        }
    }

    /// Hands the partitions over, leaves the group, and gives the forwarders some time to finish.
    pub async fn stop(&self) {
        self.stopping.send_replace(true);
        if let Some(has_left) = self.membership.lock().await.take() {
            tokio::time::timeout(LEAVING, has_left).await.ok();
        }
        self.common.stopped.store(true, Ordering::Relaxed);
        self.front.stop().await;
    }
}

//! What is registered in a cluster: its modules, sources and sinks. All of it is one record in a compacted topic.
//!
//! Those who change it take turns by sharing a transactional id. Each fences the one before, reads the last record,
//! and commits the next, unless it has itself been fenced meanwhile. These types are a stored format.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::time::{Duration, Instant};

use espial_connectors::kafka::{LARGEST_RECORD, Outgoing, Transactor};
use espial_connectors::time;
use serde::{Deserialize, Serialize};

use super::brokers::{self, Brokers};
use crate::engine::{Engine, Keys, Share};
use crate::runtime::config::SourceSettings;
use crate::runtime::entry::Origin;
use crate::runtime::live::Refusal;

const PATIENCE: Duration = Duration::from_secs(20);

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Registry {
    /// Begins the id of every alert.
    pub id: String,
    pub created: i64,
    /// Counts the changes.
    pub version: u64,
    /// Fixed by the first source.
    pub partitions: Option<usize>,
    /// Each name and text, in the order of deployment.
    pub modules: Vec<(String, String)>,
    /// What each rule file held when it was last deployed.
    pub rule_files: BTreeMap<String, String>,
    pub sources: BTreeMap<String, SharedSource>,
    pub sinks: BTreeMap<String, SharedSink>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct SharedSource {
    pub origin: Origin,
    pub terms: Terms,
    /// The version that added it, which tells it from a removed source of the same name.
    pub added: u64,
    /// The first offset of each lane.
    pub starts: BTreeMap<String, i64>,
}

/// The part of a source's settings on which all nodes must agree.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) enum Terms {
    Stream { stream: String, keyed_by: String, topics: Vec<String> },
    Table { table: String },
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct SharedSink {
    pub origin: Origin,
    /// The last alert from before it was added.
    pub since: u64,
}

impl Terms {
    /// A listener or a followed file has none, since it belongs to one node.
    pub fn of(settings: &SourceSettings) -> Result<Option<Terms>, String> {
        let stream = settings.stream().to_owned();
        Ok(match settings {
            _ if settings.is_table() => Some(Terms::Table { table: stream }),
            SourceSettings::Kafka(kafka) => {
                let needed = "in a cluster it needs `keyed_by`, the field that its topics are partitioned by";
                Some(Terms::Stream {
                    stream,
                    keyed_by: kafka.keyed_by.clone().ok_or(needed)?,
                    topics: kafka.topics.clone(),
                })
            }
            _ => None,
        })
    }
}

impl Registry {
    fn new() -> Registry {
        let (created, (version, partitions, modules, rule_files, sources, sinks)) = (time::now(), Default::default());
        let id = format!("{:016x}", RandomState::new().hash_one(created));
        Registry { id, created, version, partitions, modules, rule_files, sources, sinks }
    }

    pub fn keys(&self) -> Keys {
        let mut keys = Keys::default();
        for source in self.sources.values() {
            match &source.terms {
                Terms::Stream { stream, keyed_by, .. } => drop(keys.streams.insert(stream.clone(), keyed_by.clone())),
                Terms::Table { table } => drop(keys.tables.insert(table.clone())),
            }
        }
        keys
    }

    /// An engine in which to try changes. It refuses what the cluster could not run.
    pub fn planner(&self) -> Result<Engine, Refusal> {
        let mut engine = Engine::new(self.created);
        engine.assume(&self.modules, Share { keys: self.keys(), stage: None })?;
        Ok(engine)
    }
}

impl Brokers {
    /// `edit` may be called again if another node comes between. The first call ever makes the registry.
    pub fn change_registry<T>(
        &self,
        mut edit: impl FnMut(&mut Registry) -> Result<T, Refusal>,
    ) -> Result<(Registry, T), Refusal> {
        let started = Instant::now();
        loop {
            match self.try_change(&mut edit) {
                Err(Refusal::Unavailable(cause)) if started.elapsed() < PATIENCE => tracing::debug!("{cause}"),
                Err(Refusal::Unavailable(cause)) => {
                    return Err(Refusal::Unavailable(format!("the cluster's registry cannot be changed now: {cause}")));
                }
                outcome => return outcome,
            }
            let longest = 200 + started.elapsed().as_millis() as u64 / 4;
            std::thread::sleep(Duration::from_millis(RandomState::new().hash_one(longest) % longest));
        }
    }

    fn try_change<T>(
        &self,
        edit: &mut impl FnMut(&mut Registry) -> Result<T, Refusal>,
    ) -> Result<(Registry, T), Refusal> {
        let transactor = Transactor::open(&self.kafka, &self.registry).map_err(Refusal::Unavailable)?;
        let before = self.read_registry().inspect_err(|_| drop(transactor.mark([(&*self.registry, 0)])))?;
        let mut registry = before.clone().unwrap_or_else(Registry::new);
        let outcome = edit(&mut registry)?;
        if before.as_ref() != Some(&registry) {
            if let Some(count) = registry.partitions.filter(|_| before.is_none_or(|it| it.partitions.is_none())) {
                self.divide_into(count).map_err(Refusal::Unavailable)?;
            }
            registry.version += 1;
            let value = brokers::encode(&registry);
            if value.len() > LARGEST_RECORD {
                return Err(Refusal::Invalid(format!(
                    "a cluster's rules may have {} MiB in all",
                    LARGEST_RECORD >> 20
                )));
            }
            let record = Outgoing { topic: &self.registry, partition: 0, key: "registry", value: &value };
            transactor.commit(&[record], None).map_err(Refusal::Unavailable)?;
        }
        Ok((registry, outcome))
    }

    fn read_registry(&self) -> Result<Option<Registry>, Refusal> {
        let value = self.topics.last_value(&self.registry, 0).map_err(Refusal::Unavailable)?;
        value.map(|value| brokers::decode(&self.registry, &value)).transpose().map_err(Refusal::Conflict)
    }
}

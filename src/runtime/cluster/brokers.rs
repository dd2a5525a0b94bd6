//! The cluster's own topics, and the envelope of the JSON records in them.

use espial_connectors::kafka::{Cluster, Slice, Topics};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::runtime::config::{ClusterSettings, Retention};

const FORMAT: u32 = 1;
/// Small segments, so that compaction has something to work on.
const COMPACTED: [(&str, &str); 3] =
    [("cleanup.policy", "compact"), ("segment.bytes", "67108864"), ("segment.ms", "3600000")];

pub(super) struct Brokers {
    pub kafka: Cluster,
    pub topics: Topics,
    /// Also begins each transactional id.
    pub group: String,
    pub registry: String,
    pub alerts: String,
    /// Each partition's last commit. The group's assignment of this topic says who runs what.
    pub partitions: String,
    pub rekeyed: String,
}

impl Brokers {
    pub fn connect(settings: &ClusterSettings, retention: &Retention) -> Result<Brokers, String> {
        let (kafka, group) = (settings.kafka()?, format!("espial-{}", settings.name));
        let [registry, alerts, partitions, rekeyed] =
            ["registry", "alerts", "partitions", "rekeyed"].map(|purpose| format!("{group}-{purpose}"));
        let brokers = Brokers { topics: Topics::new(&kafka)?, kafka, group, registry, alerts, partitions, rekeyed };
        brokers.topics.ensure(&brokers.registry, 1, &COMPACTED)?;
        let (age, size) = (retention.alerts_age.0.to_string(), retention.alerts_size.0.to_string());
        let kept = [("cleanup.policy", "delete"), ("retention.ms", &age), ("retention.bytes", &size)];
        brokers.topics.ensure(&brokers.alerts, 1, &kept)?;
        Ok(brokers)
    }

    /// All that one partition's transactions can write to.
    pub fn reach(&self, Slice { partition, of }: Slice) -> impl Iterator<Item = (&str, usize)> {
        let rekeyed = (0..of).map(|each| (&*self.rekeyed, each));
        [(&*self.partitions, partition), (&self.alerts, 0)].into_iter().chain(rekeyed)
    }

    pub fn divide_into(&self, count: usize) -> Result<(), String> {
        self.topics.ensure(&self.partitions, count, &COMPACTED)?;
        self.topics.ensure(&self.rekeyed, count, &[("cleanup.policy", "delete")])
    }
}

#[derive(Serialize, Deserialize)]
struct Envelope<T> {
    format: u32,
    content: T,
}

pub(super) fn encode(content: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(&Envelope { format: FORMAT, content }).expect("a record can be written as JSON")
}

pub(super) fn decode<T: DeserializeOwned>(topic: &str, value: &[u8]) -> Result<T, String> {
    let damaged = |error| format!("`{topic}` holds a record that is not espial's: {error}");
    match serde_json::from_slice::<Envelope<serde::de::IgnoredAny>>(value).map_err(damaged)?.format {
        FORMAT => serde_json::from_slice::<Envelope<T>>(value).map(|envelope| envelope.content).map_err(damaged),
        other => Err(format!("`{topic}` is in format {other}, and this release reads format {FORMAT}")),
    }
}

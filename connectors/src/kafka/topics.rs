//! Looks at topics, and makes them.

use std::ops::Range;
use std::time::Instant;

use rdkafka::admin::{AdminClient, AdminOptions, NewTopic, TopicReplication};
use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::types::RDKafkaErrorCode as Code;

use super::source::{explain, partitions_of};
use super::{Cluster, Context, LARGEST_RECORD, PATIENCE, POLL, Start, Tail};

pub struct Topics {
    cluster: Cluster,
    probe: BaseConsumer<Context>,
}

impl Topics {
    pub fn new(cluster: &Cluster) -> Result<Topics, String> {
        let mut config = cluster.config.clone();
        config.set("isolation.level", "read_uncommitted").remove("group.id");
        let probe = config.create_with_context(Context::default()).map_err(|error| error.to_string())?;
        Ok(Topics { cluster: cluster.clone(), probe })
    }

    /// A topic that does not exist has none.
    pub fn partitions(&self, topic: &str) -> Result<usize, String> {
        partitions_of(&self.probe, topic).map(|numbers| numbers.len())
    }

    /// The offsets that a partition holds, those of open transactions included.
    pub fn offsets(&self, topic: &str, partition: usize) -> Result<Range<i64>, String> {
        let found = self.probe.fetch_watermarks(topic, partition as i32, PATIENCE);
        found.map(|(low, high)| low..high).map_err(|error| format!("`{topic}`: {}", explain(&self.probe, &error)))
    }

    /// Makes a topic unless it exists, with the brokers' own replication factor.
    pub fn ensure(&self, topic: &str, partitions: usize, settings: &[(&str, &str)]) -> Result<(), String> {
        if self.partitions(topic)? == 0 {
            self.create(topic, partitions, settings).map_err(|cause| format!("cannot create `{topic}`: {cause}"))?;
        }
        let started = Instant::now();
        loop {
            match self.partitions(topic) {
                Ok(found) if found == partitions => return Ok(()),
                Ok(0) | Err(_) if started.elapsed() < PATIENCE => std::thread::sleep(POLL),
                found => return Err(format!("`{topic}` has {} partitions, and should have {partitions}", found?)),
            }
        }
    }

    fn create(&self, topic: &str, partitions: usize, settings: &[(&str, &str)]) -> Result<(), String> {
        let admin: AdminClient<Context> =
            self.cluster.config.create_with_context(Context::default()).map_err(|error| error.to_string())?;
        let largest = (2 * LARGEST_RECORD).to_string();
        let config = [settings, &[("max.message.bytes", &largest)]].concat();
        let new = NewTopic { config, ..NewTopic::new(topic, partitions as i32, TopicReplication::Fixed(-1)) };
        let options = AdminOptions::new().request_timeout(Some(PATIENCE));
        let outcomes = futures::executor::block_on(admin.create_topics([&new], &options));
        match outcomes.map_err(|error| error.to_string())?.pop() {
            Some(Err((_, code))) if code != Code::TopicAlreadyExists => Err(code.to_string()),
            _ => Ok(()),
        }
    }

    /// The last value that was committed to a partition. It waits for any transaction that is open there.
    pub fn last_value(&self, topic: &str, partition: usize) -> Result<Option<Vec<u8>>, String> {
        let held = self.offsets(topic, partition)?;
        let (mut end, mut reach) = (held.end, 8);
        while end > held.start {
            let from = held.start.max(end - reach);
            let tail = Tail::open(&self.cluster, topic, [(partition, Start::At(from))])?;
            let (mut last, mut heard) = (None, Instant::now());
            while !tail.has_reached(partition, end) {
                match tail.next(POLL / 10) {
                    Some(record) => (last, heard) = (Some(record.value), Instant::now()),
                    None if heard.elapsed() < PATIENCE => {}
                    None => return Err(format!("cannot read to the end of partition {partition} of `{topic}`")),
                }
            }
            if last.is_some() {
                return Ok(last);
            }
            (end, reach) = (from, reach * 16);
        }
        Ok(None)
    }
}

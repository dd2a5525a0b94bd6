//! Writes records to one topic, outside any transaction.

use rdkafka::producer::{BaseRecord, DefaultProducerContext, ThreadedProducer};

use super::Cluster;

pub struct Writer {
    topic: String,
    producer: ThreadedProducer<DefaultProducerContext>,
}

impl Writer {
    pub fn new(cluster: &Cluster, topic: String) -> Result<Writer, String> {
        let producer = cluster.config.clone().set("enable.idempotence", "true").create();
        Ok(Writer { topic, producer: producer.map_err(|error| error.to_string())? })
    }

    /// Only queues the record, and fails while the queue is full.
    pub fn send(&self, key: &str, value: &str) -> Result<(), String> {
        let sent = self.producer.send(BaseRecord::to(&self.topic).key(key).payload(value));
        sent.map_err(|(error, _)| format!("the topic `{}`: {error}", self.topic))
    }
}

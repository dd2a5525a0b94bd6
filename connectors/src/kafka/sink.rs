//! Writes alerts to a topic exactly once.
//!
//! Each transaction also commits the number of its last alert, as an offset of the sink's own consumer group. Opening
//! the sink settles any transaction left open, and then reads that number back.

use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use rdkafka::consumer::{BaseConsumer, Consumer, ConsumerGroupMetadata};
use rdkafka::error::{KafkaError, KafkaResult};
use rdkafka::producer::{BaseProducer, BaseRecord, Producer};
use rdkafka::types::RDKafkaErrorCode;
use rdkafka::{Offset, TopicPartitionList};

use super::{Cluster, Context, PATIENCE, is_refusal};
use crate::sink::{Alert, Failure, Sink, Template};

pub struct KafkaSink {
    cluster: Cluster,
    topic: String,
    /// The transactional id, and the name of the group.
    identity: String,
    /// Without one, the key is the statement's name, which keeps each statement's alerts in order.
    key: Option<Template>,
    bare: bool,
    session: Option<Session>,
}

struct Session {
    producer: BaseProducer<Context>,
    group: ConsumerGroupMetadata,
}

impl KafkaSink {
    pub fn new(cluster: Cluster, topic: String, identity: String, key: Option<Template>, bare: bool) -> KafkaSink {
        KafkaSink { cluster, topic, identity, key, bare, session: None }
    }

    fn position(&self, offset: Offset) -> KafkaResult<TopicPartitionList> {
        let mut list = TopicPartitionList::new();
        list.add_partition_offset(&self.topic, 0, offset).map(|()| list)
    }

    fn recover(&self, producer: &BaseProducer<Context>) -> KafkaResult<(ConsumerGroupMetadata, Option<u64>)> {
        // Creates the topic where the broker allows it.
        producer.client().fetch_metadata(Some(&self.topic), Duration::from_secs(3))?;
        producer.init_transactions(PATIENCE)?;
        let mut config = self.cluster.consumer_config(&self.identity);
        config.set("group.id", &self.identity).set("isolation.level", "read_committed");
        let consumer: BaseConsumer<Context> = config.create_with_context(Context::default())?;
        let group = consumer.group_metadata().ok_or(KafkaError::Canceled)?;
        let committed = consumer.committed_offsets(self.position(Offset::Invalid)?, PATIENCE / 2);
        let committed = committed.inspect_err(|_| drop(mark_offsets(producer, &group)))?;
        let mut last = None;
        for entry in committed.elements() {
            entry.error()?;
            if let Offset::Offset(number) = entry.offset() {
                last = u64::try_from(number).ok();
            }
        }
        Ok((group, last))
    }

    fn transact(
        &self,
        Session { producer, group }: &Session,
        alerts: &[Alert<'_>],
        keys: &[String],
    ) -> KafkaResult<()> {
        producer.begin_transaction()?;
        for (alert, key) in alerts.iter().zip(keys) {
            send(producer, BaseRecord::to(&self.topic).key(key.as_str()).payload(alert.payload(self.bare).as_bytes()))?;
        }
        let last = Offset::Offset(alerts[alerts.len() - 1].number as i64);
        producer.send_offsets_to_transaction(&self.position(last)?, group, PATIENCE)?;
        // Committing would wait for these too, but in steps of 100 ms.
        settle(producer);
        producer.commit_transaction(PATIENCE)
    }

    fn key(&self, alert: &Alert<'_>) -> Result<String, Failure> {
        self.key.as_ref().map_or_else(|| Ok(alert.statement.to_owned()), |key| Ok(key.fill(&alert.parse()?)))
    }
}

/// Does for the group's offsets what `Transactor::mark` does for a partition, by way of an offset that is not used.
fn mark_offsets(producer: &BaseProducer<Context>, group: &ConsumerGroupMetadata) -> KafkaResult<()> {
    let mut unused = TopicPartitionList::new();
    unused.add_partition_offset("__consumer_offsets", 0, Offset::Offset(0))?;
    producer.begin_transaction()?;
    producer.send_offsets_to_transaction(&unused, group, PATIENCE)?;
    producer.commit_transaction(PATIENCE)
}

/// Waits while the client's queue is full.
pub(super) fn send(producer: &BaseProducer<Context>, mut record: BaseRecord<'_, str, [u8]>) -> KafkaResult<()> {
    let mut full_since = None;
    while let Err((error, returned)) = producer.send(record) {
        let waited = full_since.get_or_insert_with(Instant::now).elapsed();
        if error.rdkafka_error_code() != Some(RDKafkaErrorCode::QueueFull) || waited >= PATIENCE {
            return Err(error);
        }
        producer.poll(Duration::from_millis(10));
        record = returned;
    }
    Ok(())
}

/// Waits for the outcome of each record that was sent.
pub(super) fn settle(producer: &BaseProducer<Context>) {
    let started = Instant::now();
    while producer.in_flight_count() > 0 && started.elapsed() < PATIENCE {
        producer.poll(Duration::from_millis(2));
    }
}

pub(super) fn explain(producer: &BaseProducer<Context>, error: &KafkaError) -> String {
    producer.poll(Duration::from_millis(10));
    producer.context().explain(error)
}

impl Sink for KafkaSink {
    fn open(&mut self) -> Result<Option<u64>, String> {
        self.session = None;
        let mut config = self.cluster.config.clone();
        config.set("transactional.id", &self.identity);
        let producer = config.create_with_context(Context::default()).map_err(|error| error.to_string())?;
        let (group, last) = self.recover(&producer).map_err(|error| explain(&producer, &error))?;
        self.session = Some(Session { producer, group });
        Ok(last)
    }

    fn deliver(&mut self, alerts: &[Alert<'_>]) -> Result<(), Failure> {
        let keys = alerts.iter().map(|alert| self.key(alert)).collect::<Result<Vec<_>, _>>()?;
        let session = self.session.as_ref().ok_or_else(|| Failure::not_ready("not connected".into()))?;
        let Err(error) = self.transact(session, alerts, &keys) else { return Ok(()) };
        let producer = &session.producer;
        settle(producer);
        let reason = explain(producer, &error);
        // The client refuses what is over its own limit, and the broker a whole batch that is over the topic's.
        if !producer.context().refused.swap(false, Ordering::Relaxed) && !is_refusal(&error) {
            return Err(reason.into());
        }
        if producer.abort_transaction(PATIENCE).is_err() {
            self.open().map_err(Failure::not_ready)?;
        }
        Err(Failure::refused(reason))
    }
}

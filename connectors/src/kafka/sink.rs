//! Writes alerts to a topic exactly once.
//!
//! Each transaction also commits the number of its last alert, as an offset of the sink's own consumer group. Opening
//! the sink settles any transaction left open, and then reads that number back.
//!
//! A broker of Kafka 4.3 or 4.4.0 that restarts during a commit can forget to mark it in the partitions (KAFKA-20734).
//! Readers then wait for ever, and the number cannot be read. The sink checks for that after a pause or a delay, and
//! then aborts what hangs and sends it again.

use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::error::{KafkaError, KafkaResult};
use rdkafka::producer::{BaseProducer, BaseRecord, Producer};
use rdkafka::types::RDKafkaErrorCode;
use rdkafka::{Offset, TopicPartitionList};

use super::{Cluster, Context, PATIENCE, is_refusal};
use crate::sink::{Alert, Failure, Sink, Template};

/// No broker restarts in less.
const CHECK_AFTER: Duration = Duration::from_secs(1);

pub struct KafkaSink {
    cluster: Cluster,
    topic: String,
    /// The transactional id, and the name of the group.
    identity: String,
    /// Without one, the key is the statement's name, which keeps each statement's alerts in order.
    key: Option<Template>,
    bare: bool,
    session: Option<Session>,
    has_aborted_commit: bool,
}

struct Session {
    producer: BaseProducer<Context>,
    consumer: BaseConsumer<Context>,
    topic: String,
    /// When the last transaction began, until it is known to have been marked.
    unchecked: Option<Instant>,
}

impl Session {
    fn position(&self, offset: Offset) -> KafkaResult<TopicPartitionList> {
        let mut list = TopicPartitionList::new();
        list.add_partition_offset(&self.topic, 0, offset).map(|()| list)
    }

    fn send_number(&self, number: u64) -> KafkaResult<()> {
        let group = self.consumer.group_metadata().ok_or(KafkaError::Canceled)?;
        self.producer.send_offsets_to_transaction(&self.position(Offset::Offset(number as i64))?, &group, PATIENCE)
    }

    /// Fails while a transaction that has sent a number is unmarked.
    fn committed_number(&mut self) -> KafkaResult<Option<u64>> {
        let committed = self.consumer.committed_offsets(self.position(Offset::Invalid)?, PATIENCE / 2)?;
        let mut last = None;
        for entry in committed.elements() {
            entry.error()?;
            if let Offset::Offset(number) = entry.offset() {
                last = u64::try_from(number).ok();
            }
        }
        self.unchecked = None;
        Ok(last)
    }

    /// Returns the last alert that the topic holds.
    fn recover(&mut self, has_aborted_commit: &mut bool) -> KafkaResult<Option<u64>> {
        // Creates the topic where the broker allows it.
        let metadata = self.producer.client().fetch_metadata(Some(&self.topic), Duration::from_secs(3))?;
        self.producer.init_transactions(PATIENCE)?;
        match self.committed_number() {
            Err(error) if error.rdkafka_error_code() == Some(RDKafkaErrorCode::OperationTimedOut) => {}
            outcome => return outcome,
        }
        tracing::warn!("the brokers have not marked the last commit to `{}`; it will be made again", self.topic);
        *has_aborted_commit = true;
        self.producer.begin_transaction()?;
        for partition in metadata.topics().iter().flat_map(|topic| topic.partitions()) {
            send(&self.producer, BaseRecord::to(&self.topic).partition(partition.id()).key("").payload(b"{}"))?;
        }
        settle(&self.producer);
        self.send_number(0)?;
        self.producer.abort_transaction(PATIENCE)?;
        self.committed_number()
    }

    fn transact(&mut self, records: impl Iterator<Item = (String, impl AsRef<[u8]>)>, last: u64) -> KafkaResult<()> {
        let began = Instant::now();
        self.producer.begin_transaction()?;
        for (key, value) in records {
            send(&self.producer, BaseRecord::to(&self.topic).key(key.as_str()).payload(value.as_ref()))?;
        }
        // Committing would wait for these too, but in steps of 100 ms.
        settle(&self.producer);
        if self.unchecked.is_some() && began.elapsed() >= CHECK_AFTER {
            self.committed_number()?;
        }
        self.send_number(last)?;
        self.producer.commit_transaction(PATIENCE)?;
        self.unchecked = Some(began);
        Ok(())
    }
}

impl KafkaSink {
    pub fn new(cluster: Cluster, topic: String, identity: String, key: Option<Template>, bare: bool) -> KafkaSink {
        KafkaSink { cluster, topic, identity, key, bare, session: None, has_aborted_commit: false }
    }

    fn connect(&self) -> KafkaResult<Session> {
        let (mut writing, mut reading) = (self.cluster.config.clone(), self.cluster.consumer_config(&self.identity));
        let producer = writing.set("transactional.id", &self.identity).create_with_context(Context::default())?;
        reading.set("group.id", &self.identity).set("isolation.level", "read_committed");
        let consumer = reading.create_with_context(Context::default())?;
        Ok(Session { producer, consumer, topic: self.topic.clone(), unchecked: None })
    }

    fn key(&self, alert: &Alert<'_>) -> Result<String, Failure> {
        self.key.as_ref().map_or_else(|| Ok(alert.statement.to_owned()), |key| Ok(key.fill(&alert.parse()?)))
    }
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
        let mut session = self.connect().map_err(|error| error.to_string())?;
        let last = session.recover(&mut self.has_aborted_commit).map_err(|error| explain(&session.producer, &error))?;
        self.session = Some(session);
        Ok(last)
    }

    fn has_lost_deliveries(&mut self) -> bool {
        std::mem::take(&mut self.has_aborted_commit)
    }

    fn keep_up(&mut self) -> Result<Option<Duration>, Failure> {
        let Some(session) = &mut self.session else { return Ok(None) };
        // Errors wait in the queue of a consumer that is never polled.
        while session.consumer.poll(Duration::ZERO).is_some() {}
        let wait = session.unchecked.map(|began| CHECK_AFTER.saturating_sub(began.elapsed()));
        if wait == Some(Duration::ZERO) {
            session.committed_number().map_err(|error| Failure::not_ready(explain(&session.producer, &error)))?;
        }
        Ok(wait)
    }

    fn deliver(&mut self, alerts: &[Alert<'_>]) -> Result<(), Failure> {
        let keys = alerts.iter().map(|alert| self.key(alert)).collect::<Result<Vec<_>, _>>()?;
        let session = self.session.as_mut().ok_or_else(|| Failure::not_ready("not connected".into()))?;
        let records = keys.into_iter().zip(alerts.iter().map(|alert| alert.payload(self.bare)));
        let Err(error) = session.transact(records, alerts[alerts.len() - 1].number) else { return Ok(()) };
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

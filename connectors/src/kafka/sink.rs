//! Writes alerts to a topic exactly once.
//!
//! Each transaction also commits the number of its last alert, as an offset of the sink's own consumer group. Opening
//! the sink settles any transaction left open, and then reads that number back.

use std::time::{Duration, Instant};

use rdkafka::consumer::{BaseConsumer, Consumer, ConsumerGroupMetadata};
use rdkafka::error::{KafkaError, KafkaResult};
use rdkafka::producer::{BaseProducer, BaseRecord, Producer};
use rdkafka::types::RDKafkaErrorCode;
use rdkafka::{Offset, TopicPartitionList};

use super::{Cluster, Context};
use crate::sink::{Alert, Sink};

const PATIENCE: Duration = Duration::from_secs(10);

pub struct KafkaSink {
    cluster: Cluster,
    topic: String,
    /// The transactional id, and the name of the group.
    identity: String,
    session: Option<Session>,
}

struct Session {
    producer: BaseProducer<Context>,
    group: ConsumerGroupMetadata,
}

impl KafkaSink {
    pub fn new(cluster: Cluster, topic: String, identity: String) -> KafkaSink {
        KafkaSink { cluster, topic, identity, session: None }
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
        let committed = consumer.committed_offsets(self.position(Offset::Invalid)?, PATIENCE)?;
        let mut last = None;
        for entry in committed.elements() {
            entry.error()?;
            if let Offset::Offset(number) = entry.offset() {
                last = u64::try_from(number).ok();
            }
        }
        Ok((consumer.group_metadata().ok_or(KafkaError::Canceled)?, last))
    }

    fn transact(&self, Session { producer, group }: &Session, alerts: &[Alert<'_>]) -> KafkaResult<u64> {
        let started = Instant::now();
        let (mut refused, mut last) = (0, 0);
        producer.begin_transaction()?;
        for alert in alerts {
            last = alert.number;
            // The key keeps each statement's alerts in order.
            while let Err((error, _)) =
                producer.send(BaseRecord::to(&self.topic).key(alert.statement).payload(alert.json))
            {
                match error.rdkafka_error_code() {
                    Some(RDKafkaErrorCode::QueueFull) if started.elapsed() < PATIENCE => {
                        producer.poll(Duration::from_millis(10));
                    }
                    Some(RDKafkaErrorCode::MessageSizeTooLarge) => {
                        refused += 1;
                        break;
                    }
                    _ => return Err(error),
                }
            }
        }
        producer.send_offsets_to_transaction(&self.position(Offset::Offset(last as i64))?, group, PATIENCE)?;
        // Committing would wait for these too, but in steps of 100 ms.
        while producer.in_flight_count() > 0 && started.elapsed() < PATIENCE {
            producer.poll(Duration::from_millis(2));
        }
        producer.commit_transaction(PATIENCE).map(|()| refused)
    }
}

fn explain(producer: &BaseProducer<Context>, error: &KafkaError) -> String {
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

    fn deliver(&mut self, alerts: &[Alert<'_>]) -> Result<u64, String> {
        let session = self.session.as_ref().ok_or("not connected")?;
        self.transact(session, alerts).map_err(|error| explain(&session.producer, &error))
    }
}

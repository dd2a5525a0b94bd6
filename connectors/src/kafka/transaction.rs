//! Writes records and offsets in one transaction. Of all who have used one identity, only the latest can commit.

use std::collections::BTreeMap;

use rdkafka::error::{KafkaError, KafkaResult};
use rdkafka::producer::{BaseProducer, BaseRecord, Producer};
use rdkafka::{Offset, TopicPartitionList};

use super::sink::{explain, send, settle};
use super::{Cluster, Context, Group, LARGEST_RECORD, PATIENCE, POLL};

/// A rebalance, or a change of leader, aborts a transaction that can simply be made again.
const ATTEMPTS: usize = 20;

pub struct Transactor(BaseProducer<Context>);

pub struct Outgoing<'a> {
    pub topic: &'a str,
    pub partition: usize,
    pub key: &'a str,
    pub value: &'a [u8],
}

/// The next offset in one partition of each topic, which only a present member of the group can commit.
pub struct Consumed<'a> {
    pub group: &'a Group,
    pub partition: usize,
    pub offsets: BTreeMap<&'a str, i64>,
}

impl Transactor {
    /// Fences every earlier holder of the identity, and settles the transaction that it left open.
    pub fn open(cluster: &Cluster, identity: &str) -> Result<Transactor, String> {
        let mut config = cluster.config.clone();
        config.set("transactional.id", identity).set("message.max.bytes", (2 * LARGEST_RECORD).to_string());
        // Each transaction begins while the brokers still finish the one before.
        config.set("linger.ms", "1").set("retry.backoff.ms", "20");
        if config.get("compression.type").is_none() {
            config.set("compression.type", "lz4");
        }
        let producer: BaseProducer<Context> =
            config.create_with_context(Context::default()).map_err(|error| error.to_string())?;
        producer.init_transactions(PATIENCE).map_err(|error| explain(&producer, &error))?;
        Ok(Transactor(producer))
    }

    /// After an error the transaction may or may not have been committed, and only a new transactor can tell.
    pub fn commit(&self, records: &[Outgoing<'_>], consumed: Option<&Consumed<'_>>) -> Result<(), String> {
        let mut attempts = 1;
        loop {
            let Err(error) = self.transact(records, consumed) else { return Ok(()) };
            let is_abortable = matches!(&error, KafkaError::Transaction(cause) if cause.txn_requires_abort());
            settle(&self.0);
            let reason = explain(&self.0, &error);
            // Others' alerts cannot be read while this transaction is open.
            if self.0.abort_transaction(PATIENCE).is_err() || !is_abortable || attempts == ATTEMPTS {
                return Err(reason);
            }
            attempts += 1;
            std::thread::sleep(POLL);
        }
    }

    /// Commits a blank record to each of these partitions, which no `Tail` passes on.
    ///
    /// A broker of Kafka 4.3 or 4.4.0 that restarts during a commit can forget to mark it in the partitions, and their
    /// readers then wait for ever (KAFKA-20734). The marks of this commit serve for that one too.
    pub fn mark<'a>(&self, partitions: impl IntoIterator<Item = (&'a str, usize)>) -> Result<(), String> {
        let blank = |(topic, partition)| Outgoing { topic, partition, key: "blank", value: &[] };
        self.commit(&Vec::from_iter(partitions.into_iter().map(blank)), None)
    }

    fn transact(&self, records: &[Outgoing<'_>], consumed: Option<&Consumed<'_>>) -> KafkaResult<()> {
        self.0.begin_transaction()?;
        // These go first, so that an outage is met before any partition is touched. An abort there would take with it
        // an earlier commit that the broker forgot to mark.
        if let Some(Consumed { group, partition, offsets }) = consumed.filter(|it| !it.offsets.is_empty()) {
            let mut list = TopicPartitionList::new();
            for (topic, offset) in offsets {
                list.add_partition_offset(topic, *partition as i32, Offset::Offset(*offset))?;
            }
            self.0.send_offsets_to_transaction(&list, &group.metadata().ok_or(KafkaError::Canceled)?, PATIENCE)?;
        }
        for Outgoing { topic, partition, key, value } in records {
            send(&self.0, BaseRecord::to(topic).partition(*partition as i32).key(*key).payload(*value))?;
        }
        settle(&self.0);
        self.0.commit_transaction(PATIENCE)
    }
}

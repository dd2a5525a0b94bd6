//! Follows the committed records of chosen partitions, through outages, and outside any group.

use std::time::Duration;

use rdkafka::consumer::{BaseConsumer, Consumer};
use rdkafka::{Message, Offset, TopicPartitionList};

use super::{Cluster, Context, position_of};

#[derive(Clone, Copy)]
pub enum Start {
    At(i64),
    /// So many offsets before the end.
    Back(i64),
}

pub struct Tail {
    pub(super) consumer: BaseConsumer<Context>,
    topic: String,
}

pub struct Record {
    pub partition: usize,
    pub offset: i64,
    pub key: Vec<u8>,
    pub value: Vec<u8>,
}

impl Tail {
    pub fn open(
        cluster: &Cluster,
        topic: &str,
        starts: impl IntoIterator<Item = (usize, Start)>,
    ) -> Result<Tail, String> {
        let mut config = cluster.consumer_config("espial");
        config.set("isolation.level", "read_committed").set("auto.offset.reset", "earliest");
        config.set("fetch.queue.backoff.ms", "10").set("queued.max.messages.kbytes", "8192");
        let opened = config.create_with_context(Context::default()).and_then(|consumer: BaseConsumer<Context>| {
            let mut list = TopicPartitionList::new();
            for (partition, start) in starts {
                let offset = match start {
                    Start::At(offset) => Offset::Offset(offset),
                    Start::Back(count) => Offset::OffsetTail(count),
                };
                list.add_partition_offset(topic, partition as i32, offset)?;
            }
            consumer.assign(&list).map(|()| consumer)
        });
        opened.map(|consumer| Tail { consumer, topic: topic.to_owned() }).map_err(|error| error.to_string())
    }

    /// Gives none for a blank record too.
    pub fn next(&self, wait: Duration) -> Option<Record> {
        // The client recovers by itself, and those who write report the outage.
        let record =
            self.consumer.poll(wait)?.inspect_err(|error| tracing::debug!("`{}`: {error}", self.topic)).ok()?;
        let [key, value] = [record.key(), record.payload()].map(|bytes| bytes.unwrap_or_default().to_vec());
        (!value.is_empty()).then(|| Record {
            partition: record.partition() as usize,
            offset: record.offset(),
            key,
            value,
        })
    }

    /// Whether all before an offset has been read.
    pub(super) fn has_reached(&self, partition: usize, offset: i64) -> bool {
        position_of(&self.consumer, &self.topic, partition as i32).is_some_and(|position| position >= offset)
    }
}

//! Kafka topics as sources and sinks, and the groups and transactions that a cluster rests on.

mod group;
mod record;
mod sink;
mod source;
mod table;
mod tail;
mod topics;
mod transaction;
mod writer;

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

pub use group::{Assignment, Group};
use rdkafka::config::{ClientConfig, RDKafkaLogLevel};
use rdkafka::consumer::{BaseConsumer, Consumer, ConsumerContext};
use rdkafka::error::KafkaError;
use rdkafka::producer::{DeliveryResult, ProducerContext};
use rdkafka::types::RDKafkaErrorCode as Code;
use rdkafka::{ClientContext, Offset};
pub use record::{Encoding, Part, Unpacking};
pub use sink::KafkaSink;
pub use source::{KafkaSource, Slice};
pub use table::KafkaTable;
pub use tail::{Record, Start, Tail};
pub use topics::Topics;
pub use transaction::{Consumed, Outgoing, Transactor};
pub use writer::Writer;

/// The largest value in the topics that espial makes for itself.
pub const LARGEST_RECORD: usize = 16 << 20;
const PATIENCE: Duration = Duration::from_secs(10);
const POLL: Duration = Duration::from_millis(100);

/// Properties on which the delivery guarantees rest.
const RESERVED: [&str; 8] = [
    "bootstrap.servers",
    "metadata.broker.list",
    "auto.offset.reset",
    "enable.auto.commit",
    "enable.partition.eof",
    "enable.idempotence",
    "transactional.id",
    "delivery.report.only.error",
];

/// Where the brokers are, and the user's librdkafka properties.
#[derive(Clone)]
pub struct Cluster {
    config: ClientConfig,
}

impl Cluster {
    /// An error never shows a property's value, which may be a secret.
    pub fn new(brokers: &str, properties: &BTreeMap<String, String>) -> Result<Cluster, String> {
        let mut config = ClientConfig::new();
        config.set("bootstrap.servers", brokers).set("client.id", "espial").set("reconnect.backoff.max.ms", "1000");
        for (key, value) in properties {
            if RESERVED.contains(&key.trim_start_matches("topic.")) {
                return Err(format!("the property `{key}` is set by espial and cannot be changed"));
            }
            config.set(key, value);
        }
        match config.create_native_config() {
            Ok(_) => Ok(Cluster { config }),
            Err(KafkaError::ClientConfig(_, cause, key, _)) => Err(format!("the property `{key}` is refused: {cause}")),
            Err(error) => Err(error.to_string()),
        }
    }

    fn consumer_config(&self, group: &str) -> ClientConfig {
        let mut config = self.config.clone();
        if config.get("group.id").is_none() {
            config.set("group.id", group);
        }
        config.set("enable.auto.commit", "false");
        config
    }
}

/// The next offset that a consumer will read. Unlike the last record's, it passes the markers of transactions.
fn position_of(consumer: &BaseConsumer<Context>, topic: &str, partition: i32) -> Option<i64> {
    let offset = consumer.position().ok()?.find_partition(topic, partition)?.offset();
    if let Offset::Offset(next) = offset { Some(next) } else { None }
}

/// Whether a property only tunes the client, rather than naming a file, a program, a library or another host.
pub fn is_plain_property(key: &str) -> bool {
    const FAMILIES: [&str; 11] = [
        "batch.",
        "client.",
        "compression.",
        "fetch.",
        "max.",
        "message.",
        "queue.",
        "queued.",
        "reconnect.",
        "retry.",
        "socket.",
    ];
    const OTHERS: [&str; 9] = [
        "acks",
        "group.id",
        "isolation.level",
        "linger.ms",
        "partitioner",
        "sasl.mechanism",
        "sasl.mechanisms",
        "security.protocol",
        "transaction.timeout.ms",
    ];
    FAMILIES.iter().any(|family| key.starts_with(family)) || OTHERS.contains(&key)
}

/// Keeps librdkafka's account of the last fault, which says more than the error code of the call that then fails.
#[derive(Default)]
struct Context {
    last_fault: Mutex<Option<String>>,
    /// Whether a broker has refused records for what they are.
    refused: AtomicBool,
}

fn is_refusal(error: &KafkaError) -> bool {
    matches!(
        error.rdkafka_error_code(),
        Some(Code::MessageSizeTooLarge | Code::MessageBatchTooLarge | Code::InvalidRecord)
    )
}

impl Context {
    fn note(&self, fault: &str) {
        if let Ok(mut last) = self.last_fault.lock() {
            *last = Some(fault.to_owned());
        }
    }

    fn explain(&self, error: &KafkaError) -> String {
        match self.last_fault.lock().ok().and_then(|mut last| last.take()) {
            Some(fault) if !error.to_string().contains(&fault) => format!("{error}: {fault}"),
            _ => error.to_string(),
        }
    }
}

impl ClientContext for Context {
    fn log(&self, level: RDKafkaLogLevel, facility: &str, message: &str) {
        // A failing handshake fills the queue with these, ahead of the error itself.
        if facility == "FAIL" && matches!(level, RDKafkaLogLevel::Error) {
            self.note(message.split_once("]: ").map_or(message, |(_thread, fault)| fault));
        }
        match facility {
            // Records that retention removed before they were read.
            "OFFSET" => tracing::warn!("Kafka: {message}"),
            _ => tracing::debug!("librdkafka {facility}: {message}"),
        }
    }

    fn error(&self, error: KafkaError, reason: &str) {
        if !matches!(error.rdkafka_error_code(), Some(Code::AllBrokersDown | Code::PartitionEOF)) {
            self.note(reason);
        }
    }
}

impl ConsumerContext for Context {}

impl ProducerContext for Context {
    type DeliveryOpaque = ();

    // A failed delivery also fails its transaction.
    fn delivery(&self, result: &DeliveryResult<'_>, (): ()) {
        if let Err((error, _)) = result
            && !matches!(error.rdkafka_error_code(), Some(Code::PurgeQueue | Code::PurgeInflight))
        {
            self.refused.fetch_or(is_refusal(error), Ordering::Relaxed);
            self.note(&error.to_string());
        }
    }
}

//! The settings of Kafka sources and sinks.

use std::collections::BTreeMap;

use chrono_tz::Tz;
use espial_connectors::kafka::{Cluster, is_plain_property};
use espial_connectors::records::Format;
use espial_connectors::syslog::Calendar;
use serde::{Deserialize, Serialize};

use super::Span;
use super::access::permit_host;
use super::sources::{LateEvents, Zone};

type Properties = BTreeMap<String, Property>;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct KafkaSource {
    brokers: String,
    pub topics: Vec<String>,
    stream: Option<String>,
    format: Option<ValueFormat>,
    start: Option<Start>,
    pub(super) timezone: Option<Zone>,
    pub(super) time_field: Option<String>,
    pub(super) lateness: Option<Span>,
    pub(super) late: Option<LateEvents>,
    pub(super) idle: Option<Span>,
    properties: Option<Properties>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Start {
    Earliest,
    Latest,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum ValueFormat {
    Json,
    Syslog,
}

/// A librdkafka property's value, which may be written as a number or a boolean too.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(untagged, expecting = "expected a string, a whole number or a boolean")]
enum Property {
    Text(String),
    Number(i64),
    Flag(bool),
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct KafkaSink {
    pub(super) statements: Option<Vec<String>>,
    brokers: String,
    pub topic: String,
    properties: Option<Properties>,
}

impl KafkaSource {
    pub fn cluster(&self) -> Result<Cluster, String> {
        cluster(&self.brokers, &self.properties)
    }

    pub fn starts_earliest(&self) -> bool {
        self.start == Some(Start::Earliest)
    }

    pub(super) fn check(&self) -> Result<(), String> {
        match (self.format, self.stream.as_deref()) {
            _ if self.topics.is_empty() => Err("`topics` is empty".into()),
            _ if (1..self.topics.len()).any(|n| self.topics[..n].contains(&self.topics[n])) => {
                Err("`topics` names a topic twice".into())
            }
            (Some(ValueFormat::Syslog), Some(other)) if other != "Syslog" => {
                Err(format!("syslog lines are of the type Syslog, not {other}"))
            }
            (Some(ValueFormat::Json) | None, None) => Err("missing key `stream`".into()),
            _ => self.topics.iter().try_for_each(|topic| check_topic(topic)),
        }
    }

    pub(super) fn stream(&self) -> &str {
        self.stream.as_deref().unwrap_or("Syslog")
    }

    pub(super) fn format(&self, zone: Tz) -> Format {
        match self.format {
            Some(ValueFormat::Json) | None => Format::Json,
            Some(ValueFormat::Syslog) => Format::Syslog(Calendar::live(zone)),
        }
    }

    pub(super) fn permit_from_api(&self, allowed_hosts: &[String]) -> Result<(), String> {
        permit_cluster(&self.brokers, &self.properties, allowed_hosts)
    }
}

impl KafkaSink {
    pub fn cluster(&self) -> Result<Cluster, String> {
        cluster(&self.brokers, &self.properties)
    }

    pub(super) fn check(&self) -> Result<(), String> {
        check_topic(&self.topic)
    }

    pub(super) fn permit_from_api(&self, allowed_hosts: &[String]) -> Result<(), String> {
        permit_cluster(&self.brokers, &self.properties, allowed_hosts)
    }
}

fn check_topic(topic: &str) -> Result<(), String> {
    let plain = topic.chars().all(|c| c.is_ascii_alphanumeric() || matches!(c, '_' | '-' | '.'));
    if plain && (1..=249).contains(&topic.len()) { Ok(()) } else { Err(format!("{topic:?} is not a valid topic name")) }
}

fn cluster(brokers: &str, properties: &Option<Properties>) -> Result<Cluster, String> {
    let text = |value: &Property| match value {
        Property::Text(text) => text.clone(),
        Property::Number(number) => number.to_string(),
        Property::Flag(flag) => flag.to_string(),
    };
    if brokers.trim().is_empty() {
        return Err("`brokers` is empty".into());
    }
    Cluster::new(brokers, &properties.iter().flatten().map(|(key, value)| (key.clone(), text(value))).collect())
}

fn permit_cluster(brokers: &str, properties: &Option<Properties>, allowed_hosts: &[String]) -> Result<(), String> {
    const CREDENTIALS: [&str; 4] = ["sasl.mechanism", "sasl.mechanisms", "sasl.username", "sasl.password"];
    let mut keys = properties.iter().flat_map(Properties::keys);
    if let Some(key) = keys.find(|key| !is_plain_property(key) && !CREDENTIALS.contains(&key.as_str())) {
        return Err(format!("the property `{key}` can be set only in the configuration file"));
    }
    let mut addresses = brokers.split([',', ' ']).filter(|address| !address.is_empty());
    addresses.try_for_each(|address| permit_host(address, allowed_hosts))
}

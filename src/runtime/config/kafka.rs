//! The settings of Kafka sources, and those of a cluster, which sinks share.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use arrow::datatypes::{DataType, Schema};
use chrono_tz::Tz;
use espial_connectors::address;
use espial_connectors::avro::Registry;
use espial_connectors::conventions::Conventions;
use espial_connectors::json::holds_json;
use espial_connectors::kafka::{Cluster, Encoding, Part, Unpacking, is_plain_property};
use espial_connectors::records::Format;
use espial_connectors::syslog::Calendar;
use espial_connectors::time::{DateOrder, EpochUnit};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Span;
use super::access::{file_only, permit_outbound};
use super::http::http_settings;
use super::sources::{LateEvents, Start, Zone};

pub(super) type Properties = BTreeMap<String, Property>;

macro_rules! settings {
    (struct $name:ident { $($keys:tt)* }) => {
        #[derive(Clone, PartialEq, Serialize, Deserialize, ToSchema)]
        #[serde(deny_unknown_fields)]
        pub(crate) struct $name { $($keys)* }
    };
}

settings! {
    struct KafkaSource {
        brokers: String,
        pub topics: Vec<String>,
        stream: Option<String>,
        format: Option<ValueFormat>,
        key_format: Option<KeyFormat>,
        registry: Option<Box<SchemaRegistry>>,
        metadata: Option<Box<KafkaMetadata>>,
        start: Option<Start>,
        #[schema(value_type = Option<String>, pattern = "^(dmy|mdy|ymd)$")]
        date_order: Option<DateOrder>,
        #[schema(value_type = Option<String>, pattern = "^(s|ms|us|ns)$")]
        epoch_unit: Option<EpochUnit>,
        pub(super) timezone: Option<Zone>,
        pub(super) time_field: Option<String>,
        pub(super) lateness: Option<Span>,
        pub(super) late: Option<LateEvents>,
        pub(super) idle: Option<Span>,
        #[schema(value_type = Option<Object>)]
        properties: Option<Properties>,
    }
}

http_settings! {
    settings,
    struct SchemaRegistry {}
}

settings! {
    struct KafkaMetadata {
        key: Option<String>,
        headers: Option<String>,
        topic: Option<String>,
        partition: Option<String>,
        offset: Option<String>,
        timestamp: Option<String>,
    }
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
enum ValueFormat {
    Json,
    Syslog,
    Avro,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
enum KeyFormat {
    Text,
    Json,
    Avro,
}

/// A librdkafka property's value, which may be written as a number or a boolean too.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(untagged, expecting = "expected a string, a whole number or a boolean")]
pub(super) enum Property {
    Text(String),
    Number(i64),
    Flag(bool),
}

impl KafkaSource {
    pub fn cluster(&self) -> Result<Cluster, String> {
        cluster(&self.brokers, &self.properties)
    }

    pub(super) fn conventions(&self) -> Conventions {
        Conventions { date_order: self.date_order, epoch_unit: self.epoch_unit, ..Conventions::default() }
    }

    pub fn starts_earliest(&self) -> bool {
        self.start == Some(Start::Earliest)
    }

    pub fn unpacking(&self) -> Result<Unpacking, String> {
        let endpoint = self.registry.as_ref().map(|registry| registry.http().endpoint()).transpose();
        Ok(Unpacking {
            value: if self.format == Some(ValueFormat::Avro) { Encoding::Avro } else { Encoding::Text },
            registry: endpoint.map_err(|cause| format!("registry: {cause}"))?.map(Registry::new),
            fields: self.fields().into_iter().map(|(name, part)| (name.to_owned(), part)).collect(),
        })
    }

    fn fields(&self) -> Vec<(&str, Part)> {
        let Some(it) = &self.metadata else { return Vec::new() };
        let key = Part::Key(match self.key_format {
            Some(KeyFormat::Text) | None => Encoding::Text,
            Some(KeyFormat::Json) => Encoding::Json,
            Some(KeyFormat::Avro) => Encoding::Avro,
        });
        let names = [&it.key, &it.headers, &it.topic, &it.partition, &it.offset, &it.timestamp];
        let parts = [key, Part::Headers, Part::Topic, Part::Partition, Part::Offset, Part::Timestamp];
        names.into_iter().zip(parts).filter_map(|(name, part)| Some((name.as_deref()?, part))).collect()
    }

    pub(super) fn check(&self) -> Result<(), String> {
        let has_avro = self.format == Some(ValueFormat::Avro) || self.key_format == Some(KeyFormat::Avro);
        let fields = Vec::from_iter(self.fields().into_iter().map(|(name, _)| name));
        brokers(&self.brokers)?;
        self.registry.iter().try_for_each(|it| it.http().check()).map_err(|cause| format!("registry: {cause}"))?;
        match (self.format, self.stream.as_deref()) {
            _ if self.topics.is_empty() => Err("`topics` is empty".into()),
            _ if has_repeats(&self.topics) => Err("`topics` names a topic twice".into()),
            _ if has_repeats(&fields) => Err("`metadata` names a field twice".into()),
            _ if has_avro != self.registry.is_some() => Err("the format `avro` and a `registry` go together".into()),
            _ if self.key_format.is_some() && self.metadata.as_ref().is_none_or(|it| it.key.is_none()) => {
                Err("`key_format` needs `metadata.key`".into())
            }
            (Some(ValueFormat::Syslog), Some(other)) if other != "Syslog" => {
                Err(format!("syslog lines are of the type Syslog, not {other}"))
            }
            (Some(ValueFormat::Syslog), _) if !fields.is_empty() => Err("Syslog has no fields for `metadata`".into()),
            (Some(ValueFormat::Json | ValueFormat::Avro) | None, None) => Err("missing key `stream`".into()),
            _ => self.topics.iter().try_for_each(|topic| check_topic(topic)),
        }
    }

    pub(super) fn stream(&self) -> &str {
        self.stream.as_deref().unwrap_or("Syslog")
    }

    /// Fails if the event type has no fitting field for a part of the envelope.
    pub(super) fn format(&self, schema: &Schema, zone: Tz) -> Result<Format, String> {
        for (name, part) in self.fields() {
            let Ok(field) = schema.field_with_name(name) else {
                if self.time_field.as_deref() == Some(name) {
                    continue;
                }
                return Err(format!("metadata: the type {} has no field `{name}`", self.stream()));
            };
            let (fits, wanted) = match (part, field.data_type()) {
                (Part::Key(Encoding::Json | Encoding::Avro), _) => continue,
                (Part::Key(Encoding::Text), kind) => (!kind.is_nested(), "a string or a number"),
                (Part::Topic, kind) => (*kind == DataType::Utf8, "a string"),
                (Part::Headers, kind) => (matches!(kind, DataType::Struct(_)), "a map"),
                (Part::Partition, kind) => (kind.is_integer(), "an int"),
                (Part::Offset | Part::Timestamp, kind) => (*kind == DataType::Int64, "a long"),
            };
            if !fits && !holds_json(field) {
                return Err(format!("metadata: the field `{name}` should be {wanted}"));
            }
        }
        Ok(if self.format == Some(ValueFormat::Syslog) { Format::Syslog(Calendar::live(zone)) } else { Format::Json })
    }

    /// Makes its paths relative to `folder`.
    pub(super) fn locate(&mut self, folder: &Path) {
        self.registry.iter_mut().flat_map(|it| &mut it.tls_ca).for_each(|path| *path = folder.join(&path));
    }

    pub(super) fn permit_from_api(&self, allowed_hosts: &[String]) -> Result<(), String> {
        self.registry.iter().try_for_each(|registry| registry.http().permit_from_api(allowed_hosts))?;
        permit_cluster(&self.brokers, &self.properties, allowed_hosts)
    }
}

fn has_repeats<T: Ord>(items: &[T]) -> bool {
    std::collections::BTreeSet::from_iter(items).len() < items.len()
}

pub(super) fn check_topic(topic: &str) -> Result<(), String> {
    let plain = topic.chars().all(|c| c.is_ascii_alphanumeric() || matches!(c, '_' | '-' | '.'));
    if plain && (1..=249).contains(&topic.len()) { Ok(()) } else { Err(format!("{topic:?} is not a valid topic name")) }
}

/// Each broker's host and port.
pub(super) fn brokers(list: &str) -> Result<Vec<(&str, u16)>, String> {
    let given = list.split([',', ' ']).filter(|broker| !broker.is_empty());
    let brokers = given.map(|broker| address::split(broker).map(|(host, port)| (host, port.unwrap_or(9092))));
    let brokers = brokers.collect::<Result<Vec<_>, _>>().map_err(|cause| format!("brokers: {cause}"))?;
    if brokers.is_empty() { Err("`brokers` is empty".into()) } else { Ok(brokers) }
}

pub(super) fn cluster(brokers: &str, properties: &Option<Properties>) -> Result<Cluster, String> {
    let text = |value: &Property| match value {
        Property::Text(text) => text.clone(),
        Property::Number(number) => number.to_string(),
        Property::Flag(flag) => flag.to_string(),
    };
    Cluster::new(brokers, &properties.iter().flatten().map(|(key, value)| (key.clone(), text(value))).collect())
}

pub(super) fn permit_cluster(list: &str, properties: &Option<Properties>, allowed: &[String]) -> Result<(), String> {
    const CREDENTIALS: [&str; 6] =
        ["sasl.username", "sasl.password", "ssl.ca.pem", "ssl.certificate.pem", "ssl.key.pem", "ssl.key.password"];
    for key in properties.iter().flat_map(Properties::keys) {
        file_only(&format!("the property `{key}`"), !is_plain_property(key) && !CREDENTIALS.contains(&key.as_str()))?;
    }
    brokers(list)?.into_iter().try_for_each(|(host, port)| permit_outbound(host, port, allowed))
}

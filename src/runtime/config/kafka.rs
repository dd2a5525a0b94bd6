//! The settings of Kafka sources, and those of a connection to brokers, which others share.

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

use super::access::{file_only, permit_outbound};
use super::http::http_settings;
use super::sources::{LateEvents, Start, Zone};
use super::{ClusterSettings, SinkSettings, Span, from_value};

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
        /// A table to fill from a compacted topic, in place of a `stream`.
        pub table: Option<String>,
        /// In a cluster, the field that the topics are partitioned by.
        pub keyed_by: Option<String>,
        /// In a cluster, whether the events of this type that a node receives are written to the topic.
        forward: Option<bool>,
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
        pub time_field: Option<String>,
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
            _ if self.table.is_some() => self.check_table(),
            _ if self.forwards()
                && (self.topics.len() > 1 || !matches!(self.format, None | Some(ValueFormat::Json))) =>
            {
                Err("`forward` needs one topic, in the format `json`".into())
            }
            (Some(ValueFormat::Syslog), Some(other)) if other != "Syslog" => {
                Err(format!("syslog lines are of the type Syslog, not {other}"))
            }
            (Some(ValueFormat::Syslog), _) if !fields.is_empty() => Err("Syslog has no fields for `metadata`".into()),
            (Some(ValueFormat::Json | ValueFormat::Avro) | None, None) => Err("missing key `stream`".into()),
            _ => self.topics.iter().try_for_each(|topic| check_topic(topic)),
        }
    }

    fn check_table(&self) -> Result<(), String> {
        let for_streams = [
            ("`stream`", self.stream.is_some()),
            ("`keyed_by`", self.keyed_by.is_some()),
            ("`forward`", self.forward.is_some()),
            ("`start`", self.start.is_some()),
            ("`time_field`", self.time_field.is_some()),
            ("syslog", self.format == Some(ValueFormat::Syslog)),
            ("second topic", self.topics.len() > 1),
        ];
        match for_streams.iter().find(|(_, is_given)| *is_given) {
            Some((what, _)) => Err(format!("a source that fills a `table` takes no {what}")),
            None => check_topic(&self.topics[0]),
        }
    }

    pub(super) fn stream(&self) -> &str {
        self.table.as_deref().or(self.stream.as_deref()).unwrap_or("Syslog")
    }

    pub fn forwards(&self) -> bool {
        self.forward == Some(true)
    }

    /// The sink that writes forwarded events to its topic, where Java's producers would put them.
    pub fn forwarder(&self) -> Option<SinkSettings> {
        let key = format!("{{{{event.{}}}}}", self.keyed_by.as_ref().filter(|_| self.forwards())?);
        let mut properties = self.properties.clone().unwrap_or_default();
        properties.entry("partitioner".into()).or_insert(Property::Text("murmur2".into()));
        let settings = serde_json::json!({"type": "kafka", "brokers": self.brokers, "topic": self.topics[0],
            "statements": [self.stream()], "bare": true, "key": key, "properties": properties});
        Some(from_value(settings).expect("a source's connection and topic suit a sink"))
    }

    /// The same source in a cluster, whose properties it takes unless it has its own of those names.
    pub fn within(&self, cluster: &ClusterSettings) -> Result<KafkaSource, String> {
        let [own, shared] = [&self.brokers, &cluster.brokers].map(|list| brokers(list).unwrap_or_default());
        if !own.iter().any(|broker| shared.contains(broker)) {
            return Err("in a cluster, a source's `brokers` must be the cluster's".into());
        }
        // The cluster's credentials must not go to a host that only the source names.
        let properties = cluster.properties.iter().chain(&self.properties).flatten();
        let properties = Some(properties.map(|(key, value)| (key.clone(), value.clone())).collect());
        Ok(KafkaSource { brokers: cluster.brokers.clone(), properties, ..self.clone() })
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

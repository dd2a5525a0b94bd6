//! The settings of each kind of source and sink, and which of them the API may give.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::PathBuf;

use arrow::datatypes::SchemaRef;
use chrono_tz::{Tz, UTC};
use espial_connectors::kafka::{Cluster, is_plain_property};
use espial_connectors::records::{Decoding, Format};
use espial_connectors::syslog::Calendar;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::{Address, Span, from_value, parse_zone};

type Properties = BTreeMap<String, Property>;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "lowercase", try_from = "Map<String, Value>")]
pub(crate) enum SourceSettings {
    Syslog(SyslogSource),
    Kafka(KafkaSource),
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct SyslogSource {
    pub udp: Option<Address>,
    pub tcp: Option<Address>,
    timezone: Option<Zone>,
    time_field: Option<String>,
    lateness: Option<Span>,
    late: Option<LateEvents>,
    idle: Option<Span>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct KafkaSource {
    brokers: String,
    pub topics: Vec<String>,
    stream: Option<String>,
    format: Option<FormatName>,
    start: Option<Start>,
    timezone: Option<Zone>,
    time_field: Option<String>,
    lateness: Option<Span>,
    late: Option<LateEvents>,
    idle: Option<Span>,
    properties: Option<Properties>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Start {
    Earliest,
    Latest,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum FormatName {
    Json,
    Syslog,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum LateEvents {
    Process,
    Drop,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String")]
struct Zone(Tz);

impl TryFrom<String> for Zone {
    type Error = String;

    fn try_from(name: String) -> Result<Zone, String> {
        parse_zone(&name).map(Zone)
    }
}

/// A librdkafka property's value, which may be written as a number or a boolean too.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(untagged, expecting = "expected a string, a whole number or a boolean")]
enum Property {
    Text(String),
    Number(i64),
    Flag(bool),
}

/// How a source with a `time_field` is ordered.
#[derive(Clone, Copy)]
pub(crate) struct EventTime {
    pub lateness: i64,
    pub drop_late: bool,
    /// How long a lane that is at its end may be silent before it stops holding the clock.
    pub idle: i64,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(tag = "type", rename_all = "lowercase", try_from = "Map<String, Value>")]
pub(crate) enum SinkSettings {
    Stdout(StdoutSink),
    File(FileSink),
    Kafka(KafkaSink),
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct StdoutSink {
    statements: Option<Vec<String>>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct FileSink {
    statements: Option<Vec<String>>,
    pub path: PathBuf,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct KafkaSink {
    statements: Option<Vec<String>>,
    brokers: String,
    pub topic: String,
    properties: Option<Properties>,
}

/// Names become parts of file names, URLs and Kafka ids.
pub(crate) fn check_name(name: &str) -> Result<(), String> {
    let plain = name.chars().all(|c| c.is_ascii_alphanumeric() || matches!(c, '_' | '-' | '.'));
    if plain && (1..=100).contains(&name.len()) && !name.starts_with('.') {
        return Ok(());
    }
    Err(format!("{name:?} is not a valid name: use up to 100 letters, digits, `_`, `-` and `.`, and no leading `.`"))
}

/// Splits off `type`, so that an error in the other keys can still name its key.
fn split_type<T: serde::de::DeserializeOwned>(mut table: Map<String, Value>) -> Result<(T, Value), String> {
    let kind = table.shift_remove("type").ok_or("missing key `type`")?;
    Ok((from_value(kind).map_err(|cause| format!("type: {cause}"))?, table.into()))
}

impl TryFrom<Map<String, Value>> for SourceSettings {
    type Error = String;

    fn try_from(table: Map<String, Value>) -> Result<SourceSettings, String> {
        #[derive(Deserialize)]
        #[serde(rename_all = "lowercase")]
        enum Kind {
            Syslog,
            Kafka,
        }
        let settings = match split_type(table)? {
            (Kind::Syslog, keys) => SourceSettings::Syslog(from_value(keys)?),
            (Kind::Kafka, keys) => SourceSettings::Kafka(from_value(keys)?),
        };
        settings.check().map(|()| settings)
    }
}

impl TryFrom<Map<String, Value>> for SinkSettings {
    type Error = String;

    fn try_from(table: Map<String, Value>) -> Result<SinkSettings, String> {
        #[derive(Deserialize)]
        #[serde(rename_all = "lowercase")]
        enum Kind {
            Stdout,
            File,
            Kafka,
        }
        let settings = match split_type(table)? {
            (Kind::Stdout, keys) => SinkSettings::Stdout(from_value(keys)?),
            (Kind::File, keys) => SinkSettings::File(from_value(keys)?),
            (Kind::Kafka, keys) => SinkSettings::Kafka(from_value(keys)?),
        };
        match &settings {
            _ if settings.statements().is_empty() => Err("`statements` is empty; leave it out to take all".into()),
            SinkSettings::Kafka(kafka) => check_topic(&kafka.topic).map(|()| settings.clone()),
            _ => Ok(settings),
        }
    }
}

fn check_topic(topic: &str) -> Result<(), String> {
    let plain = topic.chars().all(|c| c.is_ascii_alphanumeric() || matches!(c, '_' | '-' | '.'));
    if plain && (1..=249).contains(&topic.len()) { Ok(()) } else { Err(format!("{topic:?} is not a valid topic name")) }
}

impl SourceSettings {
    fn check(&self) -> Result<(), String> {
        let (time_field, lateness, late, idle) = self.timing();
        if time_field.is_none() && (lateness.is_some() || late.is_some() || idle.is_some()) {
            return Err("`lateness`, `late` and `idle` need a `time_field`".into());
        }
        match self {
            SourceSettings::Syslog(SyslogSource { udp: None, tcp: None, .. }) => {
                Err("give `udp`, `tcp` or both".into())
            }
            SourceSettings::Syslog(_) => Ok(()),
            SourceSettings::Kafka(kafka) => match (kafka.format, kafka.stream.as_deref()) {
                _ if kafka.topics.is_empty() => Err("`topics` is empty".into()),
                _ if (1..kafka.topics.len()).any(|n| kafka.topics[..n].contains(&kafka.topics[n])) => {
                    Err("`topics` names a topic twice".into())
                }
                (Some(FormatName::Syslog), Some(other)) if other != "Syslog" => {
                    Err(format!("syslog lines are of the type Syslog, not {other}"))
                }
                (Some(FormatName::Json) | None, None) => Err("missing key `stream`".into()),
                _ => kafka.topics.iter().try_for_each(|topic| check_topic(topic)),
            },
        }
    }

    fn timing(&self) -> (Option<&str>, Option<Span>, Option<LateEvents>, Option<Span>) {
        let (SourceSettings::Syslog(SyslogSource { time_field, lateness, late, idle, .. })
        | SourceSettings::Kafka(KafkaSource { time_field, lateness, late, idle, .. })) = self;
        (time_field.as_deref(), *lateness, *late, *idle)
    }

    pub fn event_time(&self) -> Option<EventTime> {
        let (time_field, lateness, late, idle) = self.timing();
        time_field.map(|_| EventTime {
            lateness: lateness.unwrap_or_default().0,
            drop_late: late == Some(LateEvents::Drop),
            idle: idle.unwrap_or(Span::seconds(1)).0,
        })
    }

    pub fn stream(&self) -> &str {
        match self {
            SourceSettings::Kafka(KafkaSource { stream: Some(stream), .. }) => stream,
            _ => "Syslog",
        }
    }

    /// Whether the source keeps its records until they are read, and so can have a backlog.
    pub fn is_replayable(&self) -> bool {
        matches!(self, SourceSettings::Kafka(_))
    }

    pub fn decoding(&self, schema: SchemaRef) -> Result<Decoding, String> {
        let (SourceSettings::Syslog(SyslogSource { timezone, time_field, .. })
        | SourceSettings::Kafka(KafkaSource { timezone, time_field, .. })) = self;
        let zone = timezone.map_or(UTC, |zone| zone.0);
        let format = match self {
            SourceSettings::Kafka(KafkaSource { format: Some(FormatName::Json) | None, .. }) => Format::Json,
            _ => Format::Syslog(Calendar::live(zone)),
        };
        Decoding::new(format, schema, time_field.as_deref().as_slice(), zone)
    }

    /// Refuses what only the configuration file may say.
    pub fn permit_from_api(&self, allowed_hosts: &[String]) -> Result<(), String> {
        refuse_environment(self)?;
        match self {
            SourceSettings::Syslog(SyslogSource { udp, tcp, .. }) => {
                udp.iter().chain(tcp).try_for_each(|address| permit_host(&address.to_string(), allowed_hosts))
            }
            SourceSettings::Kafka(kafka) => permit_cluster(&kafka.brokers, &kafka.properties, allowed_hosts),
        }
    }
}

impl KafkaSource {
    pub fn cluster(&self) -> Result<Cluster, String> {
        cluster(&self.brokers, &self.properties)
    }

    pub fn starts_earliest(&self) -> bool {
        self.start == Some(Start::Earliest)
    }
}

impl KafkaSink {
    pub fn cluster(&self) -> Result<Cluster, String> {
        cluster(&self.brokers, &self.properties)
    }
}

impl SinkSettings {
    pub fn stdout() -> SinkSettings {
        SinkSettings::Stdout(StdoutSink::default())
    }

    pub fn statements(&self) -> Vec<String> {
        let (SinkSettings::Stdout(StdoutSink { statements })
        | SinkSettings::File(FileSink { statements, .. })
        | SinkSettings::Kafka(KafkaSink { statements, .. })) = self;
        statements.clone().unwrap_or_else(|| vec!["*".to_owned()])
    }

    pub(super) fn path_mut(&mut self) -> Option<&mut PathBuf> {
        if let SinkSettings::File(file) = self { Some(&mut file.path) } else { None }
    }

    /// Refuses what only the configuration file may say.
    pub fn permit_from_api(&self, allowed_hosts: &[String]) -> Result<(), String> {
        refuse_environment(self)?;
        match self {
            SinkSettings::Stdout(_) => Ok(()),
            SinkSettings::File(_) => Err("a file sink can be added only in the configuration file".into()),
            SinkSettings::Kafka(kafka) => permit_cluster(&kafka.brokers, &kafka.properties, allowed_hosts),
        }
    }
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

fn refuse_environment(settings: &impl Serialize) -> Result<(), String> {
    if serde_json::to_string(settings).is_ok_and(|json| json.contains("${")) {
        return Err("`${NAME}` can be used only in the configuration file".into());
    }
    Ok(())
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

fn permit_host(address: &str, allowed_hosts: &[String]) -> Result<(), String> {
    let host = host_of(address);
    if is_loopback(host) || allowed_hosts.iter().any(|allowed| allowed.eq_ignore_ascii_case(host)) {
        return Ok(());
    }
    Err(format!("`{host}` is not in `allowed_hosts` in the configuration file"))
}

/// `HOST` from `HOST:PORT`, `[HOST]:PORT` or `HOST`.
pub(crate) fn host_of(address: &str) -> &str {
    let split = address.rsplit_once(':').filter(|(_, port)| port.parse::<u16>().is_ok());
    let host = split.map_or(address, |(host, _)| host);
    host.strip_prefix('[').and_then(|host| host.strip_suffix(']')).unwrap_or(host)
}

pub(crate) fn is_loopback(host: &str) -> bool {
    host.eq_ignore_ascii_case("localhost") || host.parse::<IpAddr>().is_ok_and(|ip| ip.is_loopback())
}

/// Settings as the API shows them: without the keys that are not set, and without what may be secret.
pub(crate) fn public_form(settings: &impl Serialize) -> Map<String, Value> {
    let Ok(Value::Object(mut table)) = serde_json::to_value(settings) else { return Map::new() };
    table.retain(|_, value| !value.is_null());
    if let Some(Value::Object(properties)) = table.get_mut("properties") {
        properties
            .iter_mut()
            .filter(|(key, _)| !is_plain_property(key))
            .for_each(|(_, value)| *value = "(hidden)".into());
    }
    table
}

//! The settings of each kind of source, and which of them the API may give.

use arrow::datatypes::SchemaRef;
use chrono_tz::{Tz, UTC};
use espial_connectors::records::{Decoding, Format};
use espial_connectors::syslog::Calendar;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use utoipa::ToSchema;

use super::access::{permit_host, refuse_environment};
use super::kafka::KafkaSource;
use super::{Address, Span, from_value, parse_zone, split_type};

#[derive(Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(tag = "type", rename_all = "lowercase", try_from = "Map<String, Value>")]
pub(crate) enum SourceSettings {
    Syslog(SyslogSource),
    Kafka(KafkaSource),
}

#[derive(Clone, PartialEq, Serialize, Deserialize, ToSchema)]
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

#[derive(Clone, Copy, PartialEq, clap::ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum FormatName {
    Json,
    Syslog,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub(crate) enum LateEvents {
    Process,
    Drop,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(try_from = "String")]
#[schema(value_type = String)]
pub(super) struct Zone(pub Tz);

impl TryFrom<String> for Zone {
    type Error = String;

    fn try_from(name: String) -> Result<Zone, String> {
        parse_zone(&name).map(Zone)
    }
}

/// How a source with a `time_field` is ordered.
#[derive(Clone, Copy)]
pub(crate) struct EventTime {
    pub lateness: i64,
    pub drop_late: bool,
    /// How long a lane that is at its end may be silent before it stops holding the clock.
    pub idle: i64,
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
            SourceSettings::Kafka(kafka) => kafka.check(),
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
            SourceSettings::Syslog(_) => "Syslog",
            SourceSettings::Kafka(kafka) => kafka.stream(),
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
            SourceSettings::Syslog(_) => Format::Syslog(Calendar::live(zone)),
            SourceSettings::Kafka(kafka) => kafka.format(&schema, zone)?,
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
            SourceSettings::Kafka(kafka) => kafka.permit_from_api(allowed_hosts),
        }
    }
}

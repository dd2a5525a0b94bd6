//! The kinds of source, what their settings have in common, and which of them the API may give.

use std::path::Path;

use arrow::datatypes::SchemaRef;
use chrono_tz::{Tz, UTC};
use espial_connectors::conventions::Conventions;
use espial_connectors::file::FileFormat;
use espial_connectors::records::{Decoding, Format};
use espial_connectors::syslog::Calendar;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use utoipa::ToSchema;

use super::access::{file_only, refuse_environment};
use super::files::{FileSource, TableSource};
use super::kafka::KafkaSource;
use super::listeners::{SnmpSource, SyslogSource, sender_zones};
use super::{Span, from_value, parse_zone, split_type};

#[derive(Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(tag = "type", rename_all = "lowercase", try_from = "Map<String, Value>")]
pub(crate) enum SourceSettings {
    Syslog(SyslogSource),
    Kafka(KafkaSource),
    Snmp(SnmpSource),
    File(FileSource),
    Table(TableSource),
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub(super) enum Start {
    Earliest,
    Latest,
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

/// The keys about time, which sources of events with dates have.
#[derive(Default)]
struct TimeKeys<'a> {
    timezone: Option<Zone>,
    time_field: Option<&'a str>,
    lateness: Option<Span>,
    late: Option<LateEvents>,
    idle: Option<Span>,
}

impl TryFrom<Map<String, Value>> for SourceSettings {
    type Error = String;

    fn try_from(table: Map<String, Value>) -> Result<SourceSettings, String> {
        #[derive(Deserialize)]
        #[serde(rename_all = "lowercase")]
        enum Kind {
            Syslog,
            Kafka,
            Snmp,
            File,
            Table,
        }
        let settings = match split_type(table)? {
            (Kind::Syslog, keys) => SourceSettings::Syslog(from_value(keys)?),
            (Kind::Kafka, keys) => SourceSettings::Kafka(from_value(keys)?),
            (Kind::Snmp, keys) => SourceSettings::Snmp(from_value(keys)?),
            (Kind::File, keys) => SourceSettings::File(from_value(keys)?),
            (Kind::Table, keys) => SourceSettings::Table(from_value(keys)?),
        };
        settings.check().map(|()| settings)
    }
}

impl SourceSettings {
    fn check(&self) -> Result<(), String> {
        let TimeKeys { time_field, lateness, late, idle, .. } = self.time_keys();
        if time_field.is_none() && (lateness.is_some() || late.is_some() || idle.is_some()) {
            return Err("`lateness`, `late` and `idle` need a `time_field`".into());
        }
        match self {
            SourceSettings::Syslog(syslog) => syslog.check(),
            SourceSettings::Kafka(kafka) => kafka.check(),
            SourceSettings::Snmp(snmp) => snmp.check(),
            SourceSettings::File(file) => file.check(),
            SourceSettings::Table(table) => table.check(),
        }
    }

    /// Makes its paths relative to `folder`.
    pub(super) fn locate(&mut self, folder: &Path) {
        match self {
            SourceSettings::Syslog(syslog) => syslog.paths().for_each(|path| *path = folder.join(&path)),
            SourceSettings::Kafka(kafka) => kafka.locate(folder),
            SourceSettings::Snmp(_) => {}
            SourceSettings::File(FileSource { path, .. }) | SourceSettings::Table(TableSource { path, .. }) => {
                *path = folder.join(&path);
            }
        }
    }

    fn time_keys(&self) -> TimeKeys<'_> {
        match *self {
            SourceSettings::Syslog(SyslogSource { timezone, ref time_field, lateness, late, idle, .. })
            | SourceSettings::Kafka(KafkaSource { timezone, ref time_field, lateness, late, idle, .. })
            | SourceSettings::File(FileSource { timezone, ref time_field, lateness, late, idle, .. }) => {
                TimeKeys { timezone, time_field: time_field.as_deref(), lateness, late, idle }
            }
            SourceSettings::Snmp(_) | SourceSettings::Table(_) => TimeKeys::default(),
        }
    }

    pub fn event_time(&self) -> Option<EventTime> {
        let TimeKeys { time_field, lateness, late, idle, .. } = self.time_keys();
        time_field.map(|_| EventTime {
            lateness: lateness.unwrap_or_default().0,
            drop_late: late == Some(LateEvents::Drop),
            idle: idle.unwrap_or(Span::seconds(1)).0,
        })
    }

    /// The event type that it gives, or the table that it fills.
    pub fn stream(&self) -> &str {
        match self {
            SourceSettings::Syslog(_) => "Syslog",
            SourceSettings::Kafka(kafka) => kafka.stream(),
            SourceSettings::Snmp(_) => "SnmpTrap",
            SourceSettings::File(file) => file.stream(),
            SourceSettings::Table(table) => &table.table,
        }
    }

    pub fn is_table(&self) -> bool {
        matches!(self, SourceSettings::Table(_) | SourceSettings::Kafka(KafkaSource { table: Some(_), .. }))
    }

    /// Whether the source keeps its records until they are read, and so can have a backlog.
    pub fn is_replayable(&self) -> bool {
        matches!(self, SourceSettings::Kafka(_) | SourceSettings::File(_))
    }

    pub fn decoding(&self, schema: SchemaRef) -> Result<Decoding, String> {
        let TimeKeys { timezone, time_field, .. } = self.time_keys();
        let zone = timezone.map_or(UTC, |zone| zone.0);
        let (syslog, usual) = (Format::Syslog(Calendar::live(zone)), Conventions::default());
        let (format, conventions, senders) = match self {
            SourceSettings::Syslog(it) => (syslog, usual, &it.sender_timezones),
            SourceSettings::Kafka(it) => (it.format(&schema, zone)?, it.conventions(), &None),
            SourceSettings::Snmp(_) => (Format::Json, usual, &None),
            SourceSettings::File(it) if it.format() == FileFormat::Syslog => {
                (syslog, it.conventions(), &it.sender_timezones)
            }
            SourceSettings::File(it) => (Format::Json, it.conventions(), &None),
            SourceSettings::Table(it) => (Format::Json, it.conventions(), &None),
        };
        let decoding = Decoding::new(format, schema, time_field.as_slice(), zone)?;
        Ok(decoding.with_conventions(Conventions { zone, ..conventions }).with_sender_zones(sender_zones(senders)?))
    }

    /// Refuses what only the configuration file may say.
    pub fn permit_from_api(&self, allowed_hosts: &[String]) -> Result<(), String> {
        refuse_environment(self)?;
        match self {
            SourceSettings::Syslog(syslog) => syslog.permit_from_api(allowed_hosts),
            SourceSettings::Kafka(kafka) => kafka.permit_from_api(allowed_hosts),
            SourceSettings::Snmp(snmp) => snmp.permit_from_api(allowed_hosts),
            SourceSettings::File(_) | SourceSettings::Table(_) => file_only("a source that reads a file", true),
        }
    }
}

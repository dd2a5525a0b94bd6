//! The settings of each kind of sink, and which of them the API may give.

use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::path::{Path, PathBuf};
use std::time::Duration;

use espial_connectors::address;
use espial_connectors::kafka::Cluster;
use espial_connectors::sink::{self, Labelling, Payload, Template, Transport};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use utoipa::ToSchema;

use super::access::{file_only, permit_outbound, refuse_environment};
use super::http::{http_settings, positive};
use super::kafka::{self, Properties};
use super::{Rate, Span, from_value, split_type};

const LARGEST_BATCH: u32 = 10_000;
const JSON: &str = "application/json";

#[derive(Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(tag = "type", rename_all = "lowercase", try_from = "Map<String, Value>")]
pub(crate) enum SinkSettings {
    Stdout(StdoutSink),
    File(FileSink),
    Kafka(KafkaSink),
    Webhook(WebhookSink),
    Alertmanager(AlertmanagerSink),
    Syslog(SyslogSink),
    Program(ProgramSink),
}

/// Declares a sink's settings with the keys that all sinks have. Serde cannot both flatten and refuse unknown keys.
macro_rules! sink_settings {
    ($(#[$own:meta])* struct $name:ident { $($keys:tt)* }) => {
        $(#[$own])*
        #[derive(Clone, PartialEq, Serialize, Deserialize, ToSchema)]
        #[serde(deny_unknown_fields)]
        pub(crate) struct $name {
            /// The statements whose alerts it gets, with `*` and `?` as wildcards. All by default.
            #[schema(min_items = 1)]
            statements: Option<Vec<String>>,
            /// Sends each inserted event alone, and no removes.
            bare: Option<bool>,
            /// Where alerts that are given up are appended. Only in the configuration file.
            #[schema(value_type = Option<String>)]
            dead_letter: Option<PathBuf>,
            $($keys)*
        }
    };
}

/// Evaluates `$then` with the settings of whichever kind they are.
macro_rules! of_any_kind {
    ($settings:expr, $it:ident => $then:expr) => {
        match $settings {
            SinkSettings::Stdout($it) => $then,
            SinkSettings::File($it) => $then,
            SinkSettings::Kafka($it) => $then,
            SinkSettings::Webhook($it) => $then,
            SinkSettings::Alertmanager($it) => $then,
            SinkSettings::Syslog($it) => $then,
            SinkSettings::Program($it) => $then,
        }
    };
}

sink_settings! {
    #[derive(Default)]
    struct StdoutSink {}
}

sink_settings! {
    /// Only in the configuration file.
    struct FileSink {
        #[schema(value_type = String)]
        pub path: PathBuf,
    }
}

sink_settings! {
    struct KafkaSink {
        brokers: String,
        pub topic: String,
        /// A template of each record's key.
        key: Option<String>,
        #[schema(value_type = Option<Object>)]
        properties: Option<Properties>,
    }
}

http_settings! {
    sink_settings,
    struct WebhookSink {
        /// A template of what is sent for each alert.
        body: Option<String>,
        content_type: Option<String>,
        #[schema(value_type = Option<u32>, minimum = 1, maximum = 10_000)]
        batch: Option<NonZeroU32>,
        batch_wait: Option<Span>,
        #[schema(value_type = Option<u32>, minimum = 1)]
        max_attempts: Option<NonZeroU32>,
        rate_limit: Option<Rate>,
    }
}

http_settings! {
    sink_settings,
    struct AlertmanagerSink {
        /// A template for each label.
        labels: Option<BTreeMap<String, String>>,
        /// A template for each annotation.
        annotations: Option<BTreeMap<String, String>>,
        resend: Option<Span>,
        resolve_after: Option<Span>,
    }
}

sink_settings! {
    struct SyslogSink {
        udp: Option<String>,
        tcp: Option<String>,
        tls: Option<String>,
        /// Only in the configuration file.
        #[schema(value_type = Option<String>)]
        tls_ca: Option<PathBuf>,
        facility: Option<String>,
        /// A name, a number, or a template that gives one.
        severity: Option<String>,
        /// A template of the text.
        message: Option<String>,
    }
}

sink_settings! {
    /// Only in the configuration file.
    struct ProgramSink {
        pub command: Vec<String>,
        pub environment: Option<BTreeMap<String, String>>,
        #[schema(value_type = Option<String>)]
        pub folder: Option<PathBuf>,
        /// The type of the events that it prints.
        pub stream: Option<String>,
        timeout: Option<Span>,
        #[schema(value_type = Option<u32>, minimum = 1)]
        max_attempts: Option<NonZeroU32>,
        rate_limit: Option<Rate>,
    }
}

/// How alerts are handed to a sink.
#[derive(Clone, Copy)]
pub(crate) struct Pace {
    pub batch: usize,
    /// How long a batch that is not full waits for more.
    pub batch_wait: Duration,
    pub rate_limit: Option<Rate>,
    pub max_attempts: Option<NonZeroU32>,
    /// Whether the position is saved after every delivery, because a repeat would be felt.
    pub saves_each: bool,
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
            Webhook,
            Alertmanager,
            Syslog,
            Program,
        }
        let settings = match split_type(table)? {
            (Kind::Stdout, keys) => SinkSettings::Stdout(from_value(keys)?),
            (Kind::File, keys) => SinkSettings::File(from_value(keys)?),
            (Kind::Kafka, keys) => SinkSettings::Kafka(from_value(keys)?),
            (Kind::Webhook, keys) => SinkSettings::Webhook(from_value(keys)?),
            (Kind::Alertmanager, keys) => SinkSettings::Alertmanager(from_value(keys)?),
            (Kind::Syslog, keys) => SinkSettings::Syslog(from_value(keys)?),
            (Kind::Program, keys) => SinkSettings::Program(from_value(keys)?),
        };
        settings.check().map(|()| settings)
    }
}

impl SinkSettings {
    pub fn stdout() -> SinkSettings {
        SinkSettings::Stdout(StdoutSink::default())
    }

    /// Reads no file and makes no connection, since the settings have not been permitted yet.
    fn check(&self) -> Result<(), String> {
        match self {
            _ if self.statements().is_empty() => Err("`statements` is empty; leave it out to take all".into()),
            SinkSettings::Stdout(_) | SinkSettings::File(_) => Ok(()),
            SinkSettings::Kafka(it) => kafka::check_topic(&it.topic).and(kafka::brokers(&it.brokers).map(drop)),
            SinkSettings::Webhook(it) if it.batch.is_some_and(|batch| batch.get() > LARGEST_BATCH) => {
                Err(format!("`batch` may be at most {LARGEST_BATCH}"))
            }
            SinkSettings::Webhook(it) => it.http().check(),
            SinkSettings::Alertmanager(it) if it.bare == Some(true) => Err("Alertmanager takes no bare events".into()),
            SinkSettings::Alertmanager(it) => it.http().check(),
            SinkSettings::Syslog(it) => it.destination().map(drop),
            SinkSettings::Program(it) if it.command.is_empty() => Err("`command` is empty".into()),
            SinkSettings::Program(_) => Ok(()),
        }
    }

    pub fn statements(&self) -> Vec<String> {
        of_any_kind!(self, it => it.statements.clone()).unwrap_or_else(|| vec!["*".to_owned()])
    }

    /// The type of the events that its program prints.
    pub fn reply_stream(&self) -> Option<&str> {
        if let SinkSettings::Program(program) = self { program.stream.as_deref() } else { None }
    }

    pub fn is_bare(&self) -> bool {
        of_any_kind!(self, it => it.bare == Some(true))
    }

    pub fn dead_letter(&self) -> Option<&Path> {
        of_any_kind!(self, it => it.dead_letter.as_deref())
    }

    pub fn pace(&self) -> Pace {
        let (batch_wait, rate_limit, max_attempts) = Default::default();
        let unbounded = Pace { batch: usize::MAX, batch_wait, rate_limit, max_attempts, saves_each: false };
        match self {
            SinkSettings::Webhook(it) => Pace {
                batch: it.batch.map_or(1, |batch| batch.get() as usize),
                batch_wait: it.batch_wait.unwrap_or_default().duration(),
                rate_limit: it.rate_limit,
                max_attempts: it.max_attempts,
                saves_each: true,
            },
            SinkSettings::Program(it) => Pace {
                batch: 1,
                rate_limit: it.rate_limit.or(Some(Rate { count: 60, per: Span::seconds(60) })),
                max_attempts: it.max_attempts.or(NonZeroU32::new(3)),
                saves_each: true,
                ..unbounded
            },
            // A failure then repeats no datagram that had gone.
            SinkSettings::Syslog(SyslogSink { udp: Some(_), .. }) => Pace { batch: 1, ..unbounded },
            _ => unbounded,
        }
    }

    /// Makes its paths relative to `folder`, and returns those of the files that it writes.
    pub(super) fn locate(&mut self, folder: &Path) -> Vec<PathBuf> {
        let relocate = |path: &mut PathBuf| {
            *path = folder.join(&path);
            path.clone()
        };
        let mut written = Vec::from_iter(of_any_kind!(self, it => it.dead_letter.as_mut().map(relocate)));
        match self {
            SinkSettings::File(it) => written.push(relocate(&mut it.path)),
            SinkSettings::Webhook(WebhookSink { tls_ca, .. })
            | SinkSettings::Alertmanager(AlertmanagerSink { tls_ca, .. })
            | SinkSettings::Syslog(SyslogSink { tls_ca, .. }) => drop(tls_ca.as_mut().map(relocate)),
            SinkSettings::Program(it) => drop(relocate(it.folder.get_or_insert(".".into()))),
            SinkSettings::Stdout(_) | SinkSettings::Kafka(_) => {}
        }
        written
    }

    /// Refuses what only the configuration file may say.
    pub fn permit_from_api(&self, allowed_hosts: &[String]) -> Result<(), String> {
        refuse_environment(self)?;
        file_only("`dead_letter`", self.dead_letter().is_some())?;
        match self {
            SinkSettings::Stdout(_) => Ok(()),
            SinkSettings::File(_) => file_only("a file sink", true),
            SinkSettings::Program(_) => file_only("a program", true),
            SinkSettings::Kafka(it) => kafka::permit_cluster(&it.brokers, &it.properties, allowed_hosts),
            SinkSettings::Webhook(it) => it.http().permit_from_api(allowed_hosts),
            SinkSettings::Alertmanager(it) => it.http().permit_from_api(allowed_hosts),
            SinkSettings::Syslog(it) => {
                file_only("`tls_ca`", it.tls_ca.is_some())?;
                it.destination().and_then(|(_, (host, port))| permit_outbound(host, port, allowed_hosts))
            }
        }
    }
}

fn text_template(key: &str, source: &str) -> Result<Template, String> {
    Template::text(source).map_err(|cause| format!("{key}: {cause}"))
}

impl KafkaSink {
    pub fn cluster(&self) -> Result<Cluster, String> {
        kafka::cluster(&self.brokers, &self.properties)
    }

    pub fn key(&self) -> Result<Option<Template>, String> {
        self.key.as_deref().map(|key| text_template("key", key)).transpose()
    }
}

impl WebhookSink {
    pub fn build(&self, name: &str) -> Result<sink::WebhookSink, String> {
        let content_type = self.content_type.as_deref().unwrap_or(JSON);
        let payload = match &self.body {
            Some(body) => Payload::Filled(Template::of_type(body, content_type).map_err(|e| format!("body: {e}"))?),
            None => Payload::Json { bare: self.bare == Some(true) },
        };
        let batched = self.batch.is_some_and(|batch| batch.get() > 1);
        sink::WebhookSink::new(name, self.http().endpoint()?, payload, content_type, batched)
    }
}

impl AlertmanagerSink {
    pub fn build(&self, memory: Box<dyn sink::Memory>) -> Result<sink::AlertmanagerSink, String> {
        let templates = |key: &str, table: &BTreeMap<String, String>| {
            let entries = table.iter().map(|(name, source)| match Labelling::is_valid_name(name) {
                true => Ok((name.clone(), text_template(&format!("{key}.{name}"), source)?)),
                false => Err(format!("{key}: {name:?} should be letters, digits and `_`, and not begin with a digit")),
            });
            entries.collect::<Result<_, String>>()
        };
        let labelling = Labelling {
            labels: self.labels.as_ref().map(|table| templates("labels", table)).transpose()?,
            annotations: self.annotations.as_ref().map(|table| templates("annotations", table)).transpose()?,
        };
        let resend = positive("resend", self.resend, Span::seconds(60))?;
        let resolve_after = positive("resolve_after", self.resolve_after, Span::seconds(3600))?;
        let endpoint = self.http().endpoint()?;
        Ok(sink::AlertmanagerSink::new(endpoint, labelling, memory, resend, resolve_after))
    }
}

impl SyslogSink {
    fn destination(&self) -> Result<(Transport, (&str, u16)), String> {
        let (transport, given, usual_port) = match (&self.udp, &self.tcp, &self.tls) {
            (None, None, Some(given)) => (Transport::Tls { ca: self.tls_ca.clone() }, given, 6514),
            _ if self.tls_ca.is_some() => return Err("`tls_ca` needs `tls`, and neither `udp` nor `tcp`".into()),
            (Some(given), None, None) => (Transport::Udp, given, 514),
            (None, Some(given), None) => (Transport::Tcp, given, 514),
            _ => return Err("give one of `udp`, `tcp` and `tls`".into()),
        };
        address::split(given).map(|(host, port)| (transport, (host, port.unwrap_or(usual_port))))
    }

    pub fn build(&self) -> Result<sink::SyslogSink, String> {
        let (facility, severity) =
            (self.facility.as_deref().unwrap_or("daemon"), self.severity.as_deref().unwrap_or("warning"));
        let facility = sink::facility_number(facility)
            .ok_or_else(|| format!("`{facility}` is not a facility such as daemon or local0"))?;
        let template = text_template("severity", severity)?;
        if template.is_constant() && sink::severity_number(severity).is_none() {
            return Err(format!("`{severity}` is not a severity such as crit, err, warning or info"));
        }
        let message = match &self.message {
            Some(message) => Payload::Filled(text_template("message", message)?),
            None => Payload::Json { bare: self.bare == Some(true) },
        };
        let (transport, place) = self.destination()?;
        Ok(sink::SyslogSink::new(transport, place, facility, template, message))
    }
}

impl ProgramSink {
    pub fn timeout(&self) -> Result<Duration, String> {
        positive("timeout", self.timeout, Span::seconds(30))
    }
}

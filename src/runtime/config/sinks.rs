//! The settings of each kind of sink, and which of them the API may give.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::access::refuse_environment;
use super::kafka::KafkaSink;
use super::{from_value, split_type};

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
            SinkSettings::Kafka(kafka) => kafka.check().map(|()| settings.clone()),
            _ => Ok(settings),
        }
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
            SinkSettings::Kafka(kafka) => kafka.permit_from_api(allowed_hosts),
        }
    }
}

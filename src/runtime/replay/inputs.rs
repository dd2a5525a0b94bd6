//! Opens a replay's inputs, and settles the format and the type of each.

use std::path::PathBuf;

use arrow::datatypes::SchemaRef;
use chrono_tz::Tz;
use espial_connectors::conventions::Conventions;
use espial_connectors::file::{self, Batches, Encoding, FileFormat, Progress};
use espial_connectors::records::{Decoding, Format, Observations};
use espial_connectors::syslog::{Calendar, SenderZones};

use super::Failure;
use crate::engine::Engine;
use crate::runtime::rules;

const TIME_FIELDS: [&str; 4] = ["ts", "time", "timestamp", "@timestamp"];
/// The streams that only espial itself writes to.
const REPORTS: [&str; 3] = ["Late", "Rejected", "SourceStatus"];
const PROTOCOLS: [&str; 2] = ["Syslog", "SnmpTrap"];

#[derive(Clone)]
pub(crate) struct Input {
    pub stream: Option<String>,
    pub path: PathBuf,
}

/// How inputs are read.
pub(crate) struct Reading {
    pub format: Option<FileFormat>,
    pub encoding: Option<Encoding>,
    pub conventions: Conventions,
    pub sender_zones: Vec<(String, Tz)>,
    pub time_field: Option<String>,
    pub year: Option<i32>,
    pub threads: usize,
}

pub(super) struct Opened {
    pub label: String,
    pub lane: String,
    pub stream: String,
    pub batches: Batches,
    pub progress: Progress,
    pub observations: Observations,
}

impl Input {
    fn label(&self) -> String {
        if self.path.as_os_str() == "-" { "standard input".into() } else { self.path.display().to_string() }
    }

    pub(super) fn open(&self, lane: String, reading: &Reading, engine: &Engine) -> Result<Opened, Failure> {
        let label = self.label();
        let unreadable = |cause: String| Failure::Failed(format!("cannot read {label}: {cause}"));
        let input = file::Input::open(&self.path, reading.encoding).map_err(|error| unreadable(error.to_string()))?;
        let read = engine.outside_streams();
        let reads = |name: &str| read.iter().any(|stream| stream == name);
        let is_syslog = self.stream.as_ref().map_or(reads("Syslog"), |stream| stream == "Syslog");
        let format = reading.format_of(&input, is_syslog).map_err(unreadable)?;
        let stream = match (&self.stream, format) {
            (Some(stream), _) => stream.clone(),
            (None, FileFormat::Syslog) => "Syslog".to_owned(),
            (None, _) => only_outside_stream(&read, &label).map_err(Failure::Usage)?,
        };
        let schema = engine.schema(&stream).map_err(|error| Failure::Usage(rules::explain(&error)))?;
        let time_fields = reading.time_fields(&stream, &schema);
        let mut decoding = reading.decoding(format, &stream, &schema, &time_fields).map_err(Failure::Usage)?;
        // These carry whole events.
        if !reads("Late") && !reads("Rejected") {
            decoding = decoding.keep_only(&engine.fields_read(&stream));
        }
        let (progress, observations) = (input.progress(), Observations::default());
        let batches = Batches::new(input, format, &decoding, reading.threads - 1);
        Ok(Opened { label, lane, stream, batches, progress, observations })
    }
}

impl Reading {
    pub fn format_of(&self, input: &file::Input, is_syslog: bool) -> Result<FileFormat, String> {
        let usual = if is_syslog { FileFormat::Syslog } else { FileFormat::Csv };
        self.format.map_or_else(|| Ok(input.evident_format()?.unwrap_or(usual)), Ok)
    }

    /// Where a record's time is looked for.
    pub fn time_fields<'a>(&'a self, stream: &str, schema: &'a SchemaRef) -> Vec<&'a str> {
        let named = self.time_field.as_ref().filter(|name| stream != "Syslog" || schema.index_of(name).is_ok());
        match named.or(schema.metadata().get("espial.starttimestamp")) {
            Some(name) => vec![name.as_str()],
            None => match TIME_FIELDS.iter().find(|name| schema.index_of(name).is_ok()) {
                Some(declared) => vec![*declared],
                None => TIME_FIELDS.to_vec(),
            },
        }
    }

    pub fn decoding(
        &self,
        format: FileFormat,
        stream: &str,
        schema: &SchemaRef,
        time_fields: &[&str],
    ) -> Result<Decoding, String> {
        let zone = self.conventions.zone;
        let format = match format {
            FileFormat::Syslog if stream == "Syslog" => Format::Syslog(Calendar::archive(zone, self.year)),
            FileFormat::Syslog => return Err(format!("syslog lines are of the type Syslog, not {stream}")),
            FileFormat::Json | FileFormat::Csv => Format::Json,
        };
        let senders = SenderZones::new(self.sender_zones.iter().map(|(sender, zone)| (sender.as_str(), *zone)))?;
        let decoding = Decoding::new(format, schema.clone(), time_fields, zone)?;
        Ok(decoding.with_conventions(self.conventions).with_sender_zones(senders))
    }
}

fn only_outside_stream(read: &[String], label: &str) -> Result<String, String> {
    let outside = read.iter().map(String::as_str).filter(|stream| !REPORTS.contains(stream));
    let (built_in, declared): (Vec<_>, Vec<_>) = outside.partition(|stream| PROTOCOLS.contains(stream));
    match if declared.is_empty() { &built_in[..] } else { &declared[..] } {
        [only] => Ok((*only).to_owned()),
        [] => Err(format!("say which type {label} holds, with --input TYPE=FILE")),
        several => {
            Err(format!("the rules read {}; say which {label} holds, with --input TYPE=FILE", several.join(" and ")))
        }
    }
}

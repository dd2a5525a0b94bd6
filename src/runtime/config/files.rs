//! The settings of the sources that read files: one that is followed, and one that fills a table.

use std::collections::BTreeMap;
use std::path::PathBuf;

use espial_connectors::conventions::{Conventions, Decimal, Strictness};
use espial_connectors::file::{Encoding, FileFormat, Follower, TableFile};
use espial_connectors::time::{DateOrder, EpochUnit};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Span;
use super::listeners::sender_zones;
use super::sources::{LateEvents, Start, Zone};

#[derive(Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct FileSource {
    #[schema(value_type = String)]
    pub(super) path: PathBuf,
    #[schema(value_type = Option<String>)]
    format: Option<FileFormat>,
    stream: Option<String>,
    start: Option<Start>,
    #[schema(value_type = Option<String>)]
    encoding: Option<Encoding>,
    #[schema(value_type = Option<String>)]
    date_order: Option<DateOrder>,
    #[schema(value_type = Option<String>)]
    epoch_unit: Option<EpochUnit>,
    #[schema(value_type = Option<String>)]
    decimal: Option<Decimal>,
    exact_text: Option<bool>,
    pub(super) timezone: Option<Zone>,
    pub(super) sender_timezones: Option<BTreeMap<String, Zone>>,
    pub(super) time_field: Option<String>,
    pub(super) lateness: Option<Span>,
    pub(super) late: Option<LateEvents>,
    pub(super) idle: Option<Span>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct TableSource {
    #[schema(value_type = String)]
    pub(super) path: PathBuf,
    pub table: String,
    #[schema(value_type = Option<String>)]
    format: Option<FileFormat>,
    #[schema(value_type = Option<String>)]
    encoding: Option<Encoding>,
    #[schema(value_type = Option<String>)]
    decimal: Option<Decimal>,
    exact_text: Option<bool>,
}

impl FileSource {
    pub(super) fn format(&self) -> FileFormat {
        let usual = if self.stream() == "Syslog" { FileFormat::Syslog } else { FileFormat::Json };
        self.format.or(FileFormat::of_name(&self.path)).unwrap_or(usual)
    }

    pub(super) fn stream(&self) -> &str {
        self.stream.as_deref().unwrap_or("Syslog")
    }

    pub(super) fn check(&self) -> Result<(), String> {
        match (self.format(), self.stream.as_deref()) {
            _ if self.path.file_name().is_none_or(|name| name.as_encoded_bytes().contains(&b'*')) => {
                Err("`path` must name one file; give each file a source of its own".into())
            }
            (FileFormat::Csv, _) => Err("CSV cannot be followed; a followed file is JSON Lines or syslog".into()),
            (FileFormat::Json, None) => Err("missing key `stream`".into()),
            (FileFormat::Syslog, Some(other)) if other != "Syslog" => {
                Err(format!("syslog lines are of the type Syslog, not {other}"))
            }
            _ => sender_zones(&self.sender_timezones).map(drop),
        }
    }

    pub(super) fn conventions(&self) -> Conventions {
        let FileSource { date_order, epoch_unit, decimal, exact_text, .. } = *self;
        let strictness = Strictness::of_file(exact_text == Some(true));
        Conventions { date_order, epoch_unit, decimal, strictness, ..Conventions::default() }
    }

    pub fn follower(&self, offsets: &BTreeMap<String, i64>) -> Follower {
        Follower::new(self.path.clone(), self.encoding, self.start == Some(Start::Earliest), offsets)
    }
}

impl TableSource {
    pub(super) fn check(&self) -> Result<(), String> {
        if self.format == Some(FileFormat::Syslog) { Err("a table's file is CSV or JSON".into()) } else { Ok(()) }
    }

    pub(super) fn conventions(&self) -> Conventions {
        let strictness = Strictness::of_file(self.exact_text == Some(true));
        Conventions { decimal: self.decimal, strictness, ..Conventions::default() }
    }

    pub fn file(&self) -> TableFile {
        TableFile { path: self.path.clone(), format: self.format, encoding: self.encoding }
    }
}

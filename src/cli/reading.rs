//! The flags that say how files of events are read, which `run` and `send` share.

use chrono_tz::Tz;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use espial_connectors::conventions::{Conventions, Decimal, Strictness};
use espial_connectors::file::{Encoding, FileFormat};
use espial_connectors::time::{DateOrder, EpochUnit};
use serde::de::DeserializeOwned;

use crate::runtime::config::parse_zone;
use crate::runtime::replay::Reading;

#[derive(clap::Args)]
#[command(next_help_heading = "Reading")]
pub struct Flags {
    /// The inputs' format [default: told from each one's name and content]
    #[arg(long, value_parser = one_of::<FileFormat>(&["json", "csv", "syslog"]))]
    format: Option<FileFormat>,
    /// The code page of files that are not Unicode [default: windows-1252, with a warning]
    #[arg(long, value_name = "NAME")]
    encoding: Option<Encoding>,
    /// The order in a date such as 03/04/2025 [default: told from the other dates]
    #[arg(long, value_name = "ORDER", value_parser = one_of::<DateOrder>(&["dmy", "mdy", "ymd"]))]
    date_order: Option<DateOrder>,
    /// The unit of times that are numbers [default: told from their size]
    #[arg(long, value_name = "UNIT", value_parser = one_of::<EpochUnit>(&["s", "ms", "us", "ns"]))]
    epoch_unit: Option<EpochUnit>,
    /// The decimal mark in a number such as 1,234 [default: told from the other numbers]
    #[arg(long, value_name = "MARK", value_parser = one_of::<Decimal>(&["point", "comma"]))]
    decimal: Option<Decimal>,
    /// Keep colour codes, no-break spaces and separate accents in the strings of JSON and CSV
    #[arg(long)]
    exact_text: bool,
    /// The field that holds an event's time [default: the schema's starttimestamp, ts, time, timestamp or @timestamp]
    #[arg(long, value_name = "NAME")]
    time_field: Option<String>,
    /// The zone of times that name none
    #[arg(long, value_name = "ZONE", default_value = "UTC", value_parser = parse_zone)]
    timezone: Tz,
    /// The zone of one syslog host, address or network
    #[arg(long, value_name = "SENDER=ZONE", value_parser = sender_zone)]
    sender_timezone: Vec<(String, Tz)>,
    /// The year of the first syslog line, where stamps have none [default: the nearest to today]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(i32).range(1900..=9000))]
    year: Option<i32>,
}

impl Flags {
    pub(super) fn with_threads(self, threads: usize) -> Reading {
        let Flags { format, encoding, date_order, epoch_unit, decimal, time_field, year, .. } = self;
        let strictness = Strictness::of_file(self.exact_text);
        let conventions = Conventions { zone: self.timezone, date_order, epoch_unit, decimal, strictness };
        Reading { format, encoding, conventions, sender_zones: self.sender_timezone, time_field, year, threads }
    }
}

fn sender_zone(text: &str) -> Result<(String, Tz), String> {
    let (sender, zone) = text.split_once('=').ok_or("expected SENDER=ZONE")?;
    Ok((sender.to_owned(), parse_zone(zone)?))
}

/// Takes the words that the configuration file does.
fn one_of<T: DeserializeOwned + Clone + Send + Sync + 'static>(
    words: &'static [&str],
) -> impl TypedValueParser<Value = T> {
    PossibleValuesParser::new(words).try_map(|word| serde_json::from_value(word.into()))
}

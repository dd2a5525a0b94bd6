//! Plays files through rules in event time.

use std::path::PathBuf;

use chrono_tz::Tz;
use espial_connectors::file::{Batches, Lines};
use espial_connectors::records::{Decoding, Format, Reject};
use espial_connectors::syslog::Calendar;
use espial_connectors::time;

use super::alert::Alert;
use super::config::FormatName;
use super::entry::{Change, Entry, Mark, Rows, Timing};
use super::machine::{Machine, Outcome};
use super::order::{Lane, Tally};
use super::rules::{self, RuleFile};
use crate::engine::Deployment;

const TIME_FIELDS: [&str; 4] = ["ts", "time", "timestamp", "@timestamp"];
const BUILT_IN: [&str; 3] = ["Syslog", "Late", "SourceStatus"];

#[derive(Clone)]
pub(crate) struct Input {
    pub stream: Option<String>,
    pub path: PathBuf,
}

pub(crate) struct Options {
    pub format: Option<FormatName>,
    pub time_field: Option<String>,
    pub lateness: i64,
    pub drop_late: bool,
    pub zone: Tz,
    pub year: Option<i32>,
    pub drain: i64,
    pub threads: usize,
}

pub(crate) enum Failure {
    /// The command line leaves something open.
    Usage(String),
    Failed(String),
    /// The reader of the alerts has gone, as `head` does.
    Unheard,
}

/// Hears what a replay finds.
pub(crate) trait Audience {
    fn alert(&mut self, alert: &Alert<'_>);
    fn rejected(&mut self, input: &str, reject: &Reject);
    /// Called between batches. An error ends the replay.
    fn flush(&mut self) -> Result<(), Failure>;
}

pub(crate) struct Replay {
    machine: Machine,
}

struct Reading {
    label: String,
    lane: String,
    stream: String,
    batches: Batches,
}

impl Replay {
    /// Returns with it what each file deployed, or else every file's error.
    pub fn new(files: &[RuleFile], state_cap: u64) -> Result<(Replay, Vec<Deployment>), Vec<String>> {
        let mut machine = Machine::new(0);
        let mut deployed = Vec::new();
        machine.apply(Entry::Change(Change::StateCap(state_cap)), &mut |_| {}).map_err(|e| vec![e.to_string()])?;
        let failed = rules::until_settled(files, |file| {
            let change = Change::Deploy { module: file.path.display().to_string(), epl: file.text.clone() };
            if let Outcome::Deployed(deployment) = machine.apply(Entry::Change(change), &mut |_| {})? {
                deployed.push(deployment);
            }
            Ok(())
        });
        if failed.is_empty() {
            Ok((Replay { machine }, deployed))
        } else {
            Err(failed.iter().map(|(_, error)| error.to_string()).collect())
        }
    }

    pub fn play(&mut self, inputs: &[Input], options: &Options, audience: &mut impl Audience) -> Result<(), Failure> {
        let mut readings = Vec::new();
        for (index, input) in inputs.iter().enumerate() {
            readings.push(self.open(index, input, options)?);
        }
        // An archive's guessed year can put it months ahead of today.
        let horizon = time::now() + 366 * time::DAY;
        let timing = Some(Timing { lateness: options.lateness, drop_late: options.drop_late, horizon });
        // Reading the input that is furthest behind keeps the buffer small.
        while let Some(index) = (0..readings.len()).min_by_key(|index| self.watermark(&readings[*index])) {
            if let Some(watermark) = self.watermark(&readings[index]) {
                self.advance(watermark, audience)?;
            }
            let Reading { label, lane, stream, batches } = &mut readings[index];
            let (source, lane) = (label.clone(), lane.clone());
            let entry = match batches.next() {
                Some(decoded) => {
                    let decoded = decoded.map_err(|error| Failure::Failed(format!("cannot read {label}: {error}")))?;
                    decoded.rejects.iter().for_each(|reject| audience.rejected(label, reject));
                    let rows = Rows { batch: decoded.batch, times: decoded.times };
                    Entry::Events { source, lane, stream: stream.clone(), rows, timing }
                }
                None => {
                    readings.remove(index);
                    Entry::Settle { source, lane, horizon }
                }
            };
            self.apply(entry, audience)?;
        }
        if let Some(last) = self.machine.buffer().last_time() {
            self.advance(last, audience)?;
        }
        if self.tally().received > 0 && options.drain > 0 {
            self.advance(self.machine.engine().now().saturating_add(options.drain), audience)?;
        }
        Ok(())
    }

    /// The sum over all inputs.
    pub fn tally(&self) -> Tally {
        self.machine.state().intakes.values().map(|intake| intake.tally).fold(Tally::default(), |sum, one| Tally {
            received: sum.received + one.received,
            late: sum.late + one.late,
            dropped: sum.dropped + one.dropped,
            ahead: sum.ahead + one.ahead,
            lateness_needed: sum.lateness_needed.max(one.lateness_needed),
        })
    }

    pub fn suspended_statements(&self) -> usize {
        self.machine.suspensions()
    }

    pub fn has_pending_timers(&self) -> bool {
        self.machine.engine().next_deadline().is_some()
    }

    fn watermark(&self, reading: &Reading) -> Option<i64> {
        self.machine.lane(&reading.label, &reading.lane).and_then(Lane::watermark)
    }

    fn apply(&mut self, entry: Entry, audience: &mut impl Audience) -> Result<(), Failure> {
        self.machine.apply(entry, &mut |alert| audience.alert(alert)).map_err(|e| Failure::Failed(e.to_string()))?;
        audience.flush()
    }

    fn advance(&mut self, target: i64, audience: &mut impl Audience) -> Result<(), Failure> {
        loop {
            let time = self.machine.step_towards(target);
            self.apply(Entry::Advance(Mark { time, wall: time, lead: None }), audience)?;
            if time == target {
                return Ok(());
            }
        }
    }

    fn open(&self, index: usize, input: &Input, options: &Options) -> Result<Reading, Failure> {
        let label =
            if input.path.as_os_str() == "-" { "standard input".into() } else { input.path.display().to_string() };
        let unreadable = |cause: String| Failure::Failed(format!("cannot read {label}: {cause}"));
        let lines = Lines::open(&input.path).map_err(|error| unreadable(error.to_string()))?;
        let engine = self.machine.engine();
        let format = match options.format {
            Some(format) => format,
            None => self.guess_format(input, lines.beginning()).map_err(unreadable)?,
        };
        let stream = match (&input.stream, format) {
            (Some(stream), _) => stream.clone(),
            (None, FormatName::Syslog) => "Syslog".to_owned(),
            (None, FormatName::Json) => self.only_outside_stream(&label)?,
        };
        let schema = engine.schema(&stream).map_err(|error| Failure::Usage(rules::explain(&error)))?;
        let format = match format {
            FormatName::Json => Format::Json,
            FormatName::Syslog if stream == "Syslog" => Format::Syslog(Calendar::archive(options.zone, options.year)),
            FormatName::Syslog => {
                return Err(Failure::Usage(format!("syslog lines are of the type Syslog, not {stream}")));
            }
        };
        let named = options.time_field.as_ref().filter(|name| stream != "Syslog" || schema.index_of(name).is_ok());
        let time_fields = match named.or(schema.metadata().get("espial.starttimestamp")) {
            Some(name) => vec![name.as_str()],
            None => match TIME_FIELDS.iter().find(|name| schema.index_of(name).is_ok()) {
                Some(declared) => vec![*declared],
                None => TIME_FIELDS.to_vec(),
            },
        };
        let mut decoding = Decoding::new(format, schema.clone(), &time_fields, options.zone).map_err(Failure::Usage)?;
        // `Late` carries whole events.
        if !engine.outside_streams().iter().any(|stream| stream == "Late") {
            decoding = decoding.keep_only(&engine.fields_read(&stream));
        }
        let batches = Batches::new(lines, &decoding, options.threads - 1);
        Ok(Reading { label, lane: index.to_string(), stream, batches })
    }

    fn guess_format(&self, input: &Input, beginning: &[u8]) -> Result<FormatName, String> {
        let extension = input.path.extension().unwrap_or_default().to_string_lossy().to_lowercase();
        let reads_syslog = self.machine.engine().outside_streams().iter().any(|stream| stream == "Syslog");
        let after_bracket = beginning.strip_prefix(b"[").map(<[u8]>::trim_ascii_start);
        match (extension.as_str(), input.stream.as_deref()) {
            _ if beginning.starts_with(&[0x1f, 0x8b]) => Err("it is compressed; pipe it through `zcat`".into()),
            _ if beginning.iter().take(64).skip(1).step_by(2).filter(|byte| **byte == 0).count() > 8
                || beginning.starts_with(&[0]) =>
            {
                Err("it is binary, or UTF-16 without a byte-order mark; save it as UTF-8".into())
            }
            _ if after_bracket.is_some_and(|rest| rest.is_empty() || rest.starts_with(b"{")) => {
                Err("it is a JSON array; give one object a line, as `jq -c '.[]'` does".into())
            }
            _ if !beginning.contains(&b'\n') && beginning.trim_ascii_end().contains(&b'\r') => {
                Err("its lines end with a carriage return alone; pipe it through `tr '\\r' '\\n'`".into())
            }
            ("csv" | "tsv", _) => Err("CSV is not supported; give JSON Lines or syslog".into()),
            ("json" | "jsonl" | "ndjson", _) => Ok(FormatName::Json),
            _ if beginning.starts_with(b"{") => Ok(FormatName::Json),
            (_, Some("Syslog")) => Ok(FormatName::Syslog),
            (_, None) if reads_syslog => Ok(FormatName::Syslog),
            _ => Ok(FormatName::Json),
        }
    }

    fn only_outside_stream(&self, label: &str) -> Result<String, Failure> {
        let (built_in, declared): (Vec<String>, Vec<String>) =
            self.machine.engine().outside_streams().into_iter().partition(|stream| BUILT_IN.contains(&stream.as_str()));
        match &declared[..] {
            [only] => Ok(only.clone()),
            [] if built_in.iter().any(|stream| stream == "Syslog") => Ok("Syslog".to_owned()),
            [] => Err(Failure::Usage(format!("say which type {label} holds, with --input TYPE=FILE"))),
            several => Err(Failure::Usage(format!(
                "the rules read {}; say which {label} holds, with --input TYPE=FILE",
                several.join(" and ")
            ))),
        }
    }
}

//! `espial run`: replays files in event time.

use std::convert::Infallible;
use std::io::IsTerminal;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Instant;

use chrono_tz::Tz;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use espial_connectors::conventions::{Conventions, Decimal, Strictness};
use espial_connectors::file::{Encoding, FileFormat};
use espial_connectors::time::{DateOrder, EpochUnit};
use serde::de::DeserializeOwned;

use super::output::Printer;
use super::terminal::Style;
use super::{counted, fail, tell, wrong_usage};
use crate::runtime::config::{DEFAULT_STATE_CAP, LateEvents, Size, Span, parse_zone};
use crate::runtime::replay::{Failure, Input, Options, Reading, Replay};
use crate::runtime::rules;

#[derive(clap::Args)]
pub struct Args {
    /// `.epl` files, or folders of them
    #[arg(required = true, value_name = "RULES")]
    rules: Vec<PathBuf>,
    /// A file of events; `-` is standard input. Several are merged by time
    #[arg(long, value_name = "[TYPE=]FILE", default_value = "-", value_parser = input)]
    input: Vec<Input>,
    /// A CSV or JSON file of a table's rows
    #[arg(long, value_name = "TABLE=FILE", value_parser = table)]
    table: Vec<(String, PathBuf)>,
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
    /// How far out of order events may be
    #[arg(long, value_name = "DURATION", default_value = "0s")]
    lateness: Span,
    /// What becomes of an event that is later than that
    #[arg(long, default_value = "process")]
    late: LateEvents,
    /// The zone of times that name none
    #[arg(long, value_name = "ZONE", default_value = "UTC", value_parser = parse_zone)]
    timezone: Tz,
    /// The zone of one syslog host, address or network
    #[arg(long, value_name = "SENDER=ZONE", value_parser = sender_zone)]
    sender_timezone: Vec<(String, Tz)>,
    /// The year of the first syslog line, where stamps have none [default: the nearest to today]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(i32).range(1900..=9000))]
    year: Option<i32>,
    /// Run the clock on for this long after the last event
    #[arg(long, value_name = "DURATION", default_value = "0s")]
    drain: Span,
    /// Threads to use: one runs the engine, and all decode [default: the processors, up to 4]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=256))]
    threads: Option<u16>,
    /// How to print alerts [default: text on a terminal, else json]
    #[arg(long)]
    output: Option<Style>,
    /// Suspend a statement whose state grows past this
    #[arg(long, value_name = "SIZE", default_value = DEFAULT_STATE_CAP)]
    state_cap: Size,
}

fn input(text: &str) -> Result<Input, Infallible> {
    Ok(match text.split_once('=') {
        Some((stream, path)) if !stream.contains('/') && !Path::new(text).exists() => {
            Input { stream: Some(stream.to_owned()), path: path.into() }
        }
        _ => Input { stream: None, path: text.into() },
    })
}

fn table(text: &str) -> Result<(String, PathBuf), &'static str> {
    text.split_once('=').map(|(table, path)| (table.to_owned(), path.into())).ok_or("expected TABLE=FILE")
}

fn sender_zone(text: &str) -> Result<(String, Tz), String> {
    let (sender, zone) = text.split_once('=').ok_or("expected SENDER=ZONE")?;
    Ok((sender.to_owned(), parse_zone(zone)?))
}

/// Takes the words that the configuration file does.
pub(super) fn one_of<T: DeserializeOwned + Clone + Send + Sync + 'static>(
    words: &'static [&str],
) -> impl TypedValueParser<Value = T> {
    PossibleValuesParser::new(words).try_map(|word| serde_json::from_value(word.into()))
}

pub fn run(args: Args) -> ExitCode {
    let from_stdin = args.input.iter().filter(|input| input.path == Path::new("-")).count();
    if from_stdin > 1 {
        return wrong_usage("standard input can be read only once".into());
    }
    let files = rules::read(&args.rules).map_err(|error| vec![error]);
    let (mut replay, modules) = match files.and_then(|files| Replay::new(&files, args.state_cap.0)) {
        Ok(compiled) => compiled,
        Err(errors) => return fail(errors),
    };
    modules.iter().flat_map(|module| module.warnings()).for_each(|warning| tell(&warning.rendered));
    let names = modules.iter().flat_map(|module| &module.statements).filter_map(|statement| statement.name.as_ref());
    let width = names.map(|name| name.chars().count()).max();
    if width.is_none() {
        tell("warning: no statement has a @name, so there can be no alerts");
    }
    let is_typed = from_stdin > 0 && std::io::stdin().is_terminal();
    if is_typed {
        tell("reading events from the terminal; name a file with --input");
    }
    let style = Style::or_usual(args.output);
    let mut printer = Printer::new(style, width.unwrap_or(0).min(40), is_typed);
    let processors = std::thread::available_parallelism().map_or(1, |count| count.get().min(4));
    let conventions = Conventions {
        zone: args.timezone,
        date_order: args.date_order,
        epoch_unit: args.epoch_unit,
        decimal: args.decimal,
        strictness: Strictness::of_file(args.exact_text),
    };
    let reading = Reading {
        format: args.format,
        encoding: args.encoding,
        conventions,
        sender_zones: args.sender_timezone,
        time_field: args.time_field,
        year: args.year,
        threads: args.threads.map_or(processors, usize::from),
    };
    let (lateness, drop_late) = (args.lateness.0, args.late == LateEvents::Drop);
    let options = Options { reading, tables: args.table, lateness, drop_late, drain: args.drain.0 };
    let started = Instant::now();
    let played = replay.play(&args.input, &options, &mut printer);
    printer.end_progress();
    let status = match played {
        Ok(()) => summarise(&replay, &printer, &options, started),
        Err(Failure::Unheard) => ExitCode::SUCCESS,
        Err(Failure::Usage(error)) => wrong_usage(error),
        Err(Failure::Failed(error)) => fail([error]),
    };
    // Freeing a large state piece by piece would only delay the exit.
    std::mem::forget(replay);
    status
}

fn summarise(replay: &Replay, printer: &Printer, options: &Options, started: Instant) -> ExitCode {
    let tally = replay.tally();
    let (events, alerts) = (counted(tally.received, "event"), counted(printer.alerts, "alert"));
    tell(format_args!("{events}, {} rejected, {alerts} in {:.2} s", printer.rejected, started.elapsed().as_secs_f64()));
    if tally.late > 0 {
        let fate = if options.drop_late { "dropped" } else { "processed at the clock's time" };
        let (late, needed) = (counted(tally.late, "late event"), Span(tally.lateness_needed));
        tell(format_args!("{late}, {fate}; --lateness {needed} would have covered them"));
    }
    if tally.ahead > 0 {
        tell(format_args!(
            "{} dated far ahead of the rest, processed at the time of the rest",
            counted(tally.ahead, "event")
        ));
    }
    if printer.alerts == 0 && options.drain == 0 && tally.received > 0 && replay.has_pending_timers() {
        tell("the clock stopped at the last event with timers pending; --drain DURATION runs it on");
    }
    let flagged = replay.flagged;
    for (count, flag) in
        [(flagged.unparsed, "unparsed"), (flagged.truncated, "truncated"), (flagged.not_utf8, "not_utf8")]
    {
        if count > 0 {
            tell(format_args!("{} flagged `{flag}`", counted(count, "syslog line")));
        }
    }
    let mut errors = replay.faults.clone();
    if tally.received == 0 {
        errors.push("no record could be read".to_owned());
    }
    if let count @ 1.. = replay.suspended_statements() {
        errors.push(format!("{} suspended, so alerts may be missing", counted(count, "statement")));
    }
    if errors.is_empty() { ExitCode::SUCCESS } else { fail(errors) }
}

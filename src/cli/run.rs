//! `espial run`: replays files in event time.

use std::convert::Infallible;
use std::io::IsTerminal;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Instant;

use super::output::Printer;
use super::terminal::Style;
use super::{counted, fail, reading, tell, wrong_usage};
use crate::runtime::config::{DEFAULT_STATE_CAP, LateEvents, Size, Span};
use crate::runtime::replay::{Failure, Input, Options, Replay};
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
    /// How far out of order events may be
    #[arg(long, value_name = "DURATION", default_value = "0s")]
    lateness: Span,
    /// What becomes of an event that is later than that
    #[arg(long, default_value = "process")]
    late: LateEvents,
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
    #[command(flatten)]
    reading: reading::Flags,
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
    let reading = args.reading.with_threads(args.threads.map_or(processors, usize::from));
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

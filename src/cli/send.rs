//! `espial send`: gives a running server the events in files, a piece at a time.
//!
//! Files are read here, as `espial run` reads them, and sent as JSON Lines. That needs the type's fields, so with a
//! token that may not ask for them a file must be JSON already.

use std::fs::File;
use std::io::{self, BufRead, BufReader, IsTerminal, Read};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use arrow::datatypes::{DataType, SchemaRef};
use espial_connectors::file::{Batches, Input};
use espial_connectors::json::RowWriter;
use espial_connectors::records::Observations;
use indicatif::{ProgressBar, ProgressStyle};
use serde::de::IgnoredAny;

use super::client::{Client, Connection, Fault, escaped, items, text};
use super::output::MOST_REJECTS_SHOWN;
use super::terminal::harmless;
use super::{counted, reading, tell};
use crate::engine::Engine;
use crate::runtime::replay::Reading;
use crate::runtime::rules;

const PIECE: usize = 1 << 20;
/// No server takes a larger body.
const LONGEST_RECORD: u64 = 256 << 20;
const MOST_ATTEMPTS: u32 = 60;

#[derive(clap::Args)]
pub struct Args {
    /// The events' type
    #[arg(value_name = "TYPE")]
    stream: String,
    /// Files of events; `-` is standard input
    #[arg(value_name = "FILE", default_value = "-")]
    files: Vec<PathBuf>,
    #[command(flatten)]
    reading: reading::Flags,
    #[command(flatten)]
    connection: Connection,
}

struct Sender<'a> {
    client: &'a Client,
    stream: &'a str,
    /// The file in hand.
    label: String,
    accepted: u64,
    rejected: u64,
    progress: ProgressBar,
}

pub fn run(args: Args) -> ExitCode {
    let reading = args.reading.with_threads(1);
    args.connection.run(|client| {
        let schema = match Engine::new(0).schema(&args.stream).map_err(|_| client.mirror()) {
            Ok(built_in) => Some(built_in),
            Err(Ok(engine)) => Some(engine.schema(&args.stream).map_err(|error| rules::explain(&error))?),
            Err(Err(Fault { status: Some(403), .. })) => None,
            Err(Err(fault)) => return Err(fault),
        };
        let is_typed = args.files.iter().any(|path| path == Path::new("-")) && io::stdin().is_terminal();
        if is_typed {
            tell("reading events from the terminal, until Ctrl-D");
        }
        let progress = if is_typed { ProgressBar::hidden() } else { ProgressBar::no_length() };
        progress.set_style(ProgressStyle::with_template("{human_pos} events sent").expect("the template is valid"));
        let mut sender =
            Sender { client, stream: &args.stream, label: String::new(), accepted: 0, rejected: 0, progress };
        let outcome = args.files.iter().try_for_each(|path| {
            sender.label = if path == Path::new("-") { "standard input".into() } else { path.display().to_string() };
            match &schema {
                Some(schema) => sender.send_decoded(path, schema, &reading),
                None => sender.send_json(path),
            }
        });
        sender.progress.finish_and_clear();
        tell(format_args!("{} sent, {} rejected", counted(sender.accepted, "event"), sender.rejected));
        outcome.map(|()| if sender.rejected == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
    })
}

impl Sender<'_> {
    fn unreadable(&self, cause: impl std::fmt::Display) -> Fault {
        format!("cannot read {}: {cause}", self.label).into()
    }

    fn remark(&self, line: Option<u64>, remark: &str) {
        let line = line.map(|line| format!(":{line}")).unwrap_or_default();
        self.progress.suspend(|| tell(harmless(&format!("{}{line}: {remark}", self.label))));
    }

    fn reject(&mut self, line: Option<u64>, cause: &str) {
        self.rejected += 1;
        if self.rejected <= MOST_REJECTS_SHOWN {
            self.remark(line, &format!("rejected: {cause}"));
        }
    }

    fn send_decoded(&mut self, path: &Path, schema: &SchemaRef, reading: &Reading) -> Result<(), Fault> {
        let input = Input::open(path, reading.encoding).map_err(|error| self.unreadable(error))?;
        let format = reading.format_of(&input, self.stream == "Syslog").map_err(|cause| self.unreadable(cause))?;
        // Events take their time of arrival, so a time matters only as the value of a `long`.
        let mut time_fields = reading.time_fields(self.stream, schema);
        time_fields.retain(|name| schema.field_with_name(name).is_ok_and(|it| *it.data_type() == DataType::Int64));
        let decoding = reading.decoding(format, self.stream, schema, &time_fields)?.with_optional_time();
        let mut observations = Observations::default();
        for decoded in Batches::new(input, format, &decoding, 0) {
            let decoded = decoded.map_err(|error| self.unreadable(error))?;
            decoded.rejects.iter().for_each(|reject| self.reject(Some(reject.position), &reject.cause));
            for (line, remark) in observations.add(&decoded) {
                self.remark(Some(line), &format!("warning: {remark}"));
            }
            let (writer, mut lines) = (RowWriter::new(&decoded.batch), Vec::new());
            for row in 0..decoded.batch.num_rows() {
                writer.write(row, &mut lines);
                lines.push(b'\n');
            }
            self.send_lines(&lines, None)?;
        }
        observations.take_unfilled().iter().for_each(|warning| self.remark(None, &format!("warning: {warning}")));
        Ok(())
    }

    fn send_json(&mut self, path: &Path) -> Result<(), Fault> {
        let file: Box<dyn Read> = match path == Path::new("-") {
            true => Box::new(io::stdin()),
            false => Box::new(File::open(path).map_err(|error| self.unreadable(error))?),
        };
        let (mut reader, mut piece, mut line) = (BufReader::with_capacity(PIECE, file), Vec::new(), 1);
        loop {
            let read = reader.by_ref().take(LONGEST_RECORD).read_until(b'\n', &mut piece);
            let has_ended = read.map_err(|error| self.unreadable(error))? == 0;
            let first = piece.split(|byte| *byte == b'\n').next().unwrap_or_default().trim_ascii();
            if line == 1 && (first.starts_with(b"[") || first.starts_with(b"{") && !is_whole_json(first)) {
                // An array, or an object on several lines.
                reader.take(LONGEST_RECORD).read_to_end(&mut piece).map_err(|error| self.unreadable(error))?;
                return self.post(&piece, None);
            }
            if has_ended || piece.len() >= PIECE || reader.buffer().is_empty() {
                self.send_lines(&piece, Some(line))?;
                line += count_lines(&std::mem::take(&mut piece));
            }
            if has_ended {
                return Ok(());
            }
        }
    }

    /// `first` is the number in the file of the first of the lines. What is too large for the server goes in halves.
    fn send_lines(&mut self, lines: &[u8], first: Option<u64>) -> Result<(), Fault> {
        if lines.trim_ascii().is_empty() {
            return Ok(());
        }
        let fault = match self.post(lines, first) {
            Err(fault) if fault.status == Some(413) => fault,
            outcome => return outcome,
        };
        let ends = lines[..lines.len() - 1].iter().enumerate().filter(|(_, byte)| **byte == b'\n');
        let Some(end) = ends.map(|(at, _)| at + 1).min_by_key(|end| end.abs_diff(lines.len() / 2)) else {
            self.reject(first, &fault.message);
            return Ok(());
        };
        self.send_lines(&lines[..end], first)?;
        self.send_lines(&lines[end..], first.map(|first| first + count_lines(&lines[..end])))
    }

    fn post(&mut self, body: &[u8], first: Option<u64>) -> Result<(), Fault> {
        let (path, mut attempts) = (format!("/v1/events/{}", escaped(self.stream)), 1..MOST_ATTEMPTS);
        let receipt = loop {
            match self.client.call("POST", &path, body) {
                // Of all failures, only this says that nothing was stored.
                Err(Fault { status: Some(429), .. }) if attempts.next().is_some() => {
                    std::thread::sleep(Duration::from_secs(1));
                }
                Err(Fault { problem, .. }) if problem.get("rejected").is_some() => break problem,
                answer => break answer?,
            }
        };
        let rejected = self.rejected + receipt["rejected"].as_u64().unwrap_or(0);
        for error in items(&receipt["errors"]) {
            let line = first.zip(error["position"].as_u64()).map(|(first, position)| first + position - 1);
            self.reject(line, text(&error["cause"]));
        }
        (self.accepted, self.rejected) = (self.accepted + receipt["accepted"].as_u64().unwrap_or(0), rejected);
        self.progress.set_position(self.accepted);
        Ok(())
    }
}

fn is_whole_json(text: &[u8]) -> bool {
    !serde_json::from_slice::<IgnoredAny>(text).is_err_and(|error| error.is_eof())
}

fn count_lines(text: &[u8]) -> u64 {
    text.iter().filter(|byte| **byte == b'\n').count() as u64
}

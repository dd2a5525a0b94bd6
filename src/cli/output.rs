//! Prints what a replay finds: alerts to standard output, and rejected records and progress to standard error.

use std::io::{self, IsTerminal, Write};

use espial_connectors::records::Reject;
use indicatif::{ProgressBar, ProgressStyle};

use super::terminal::{Style, alert_line};
use super::{counted, tell};
use crate::engine::Kind;
use crate::runtime::alert::{self, Alert, Rfc3339};
use crate::runtime::replay::{Audience, Failure};

pub(super) const MOST_REJECTS_SHOWN: u64 = 100;

pub(super) struct Printer {
    style: Style,
    line_start: String,
    /// The width of the statement's column in text.
    width: usize,
    pending: Vec<u8>,
    /// It draws only on a terminal.
    progress: ProgressBar,
    shares_terminal: bool,
    pub alerts: u64,
    pub rejected: u64,
}

impl Printer {
    pub fn new(style: Style, width: usize, is_typed: bool) -> Printer {
        let (line_start, pending) = (alert::line_start("run"), Vec::new());
        // A bar would be in the way of events that are typed.
        let progress = if is_typed { ProgressBar::hidden() } else { ProgressBar::no_length() };
        progress.set_style(ProgressStyle::with_template("{bytes} read, {msg}").expect("the template is valid"));
        let shares_terminal = io::stdout().is_terminal();
        Printer { style, line_start, width, pending, progress, shares_terminal, alerts: 0, rejected: 0 }
    }

    pub fn end_progress(&self) {
        self.progress.finish_and_clear();
    }

    fn tell(&self, line: std::fmt::Arguments<'_>) {
        self.progress.suspend(|| tell(line));
    }

    fn text(&self, alert: &Alert<'_>) -> String {
        let time = Rfc3339(alert.time).to_string();
        alert_line(&time, alert.kind == Kind::Insert, alert.statement, self.width, &alert.event())
    }
}

impl Audience for Printer {
    fn alert(&mut self, alert: &Alert<'_>) {
        self.alerts += 1;
        match self.style {
            Style::Json => alert.write_json(&self.line_start, &mut self.pending),
            Style::Text => self.pending.extend(self.text(alert).bytes()),
        }
        self.pending.push(b'\n');
    }

    fn rejected(&mut self, input: &str, reject: &Reject) {
        self.rejected += 1;
        if self.rejected <= MOST_REJECTS_SHOWN {
            self.tell(format_args!("{input}:{}: rejected: {}", reject.position, reject.cause));
        } else if self.rejected == MOST_REJECTS_SHOWN + 1 {
            self.tell(format_args!("further rejected records are only counted"));
        }
    }

    fn warning(&mut self, warning: &str) {
        self.tell(format_args!("warning: {warning}"));
    }

    fn progress(&mut self, read: u64, size: Option<u64>) {
        if self.progress.is_hidden() {
            return;
        }
        if let Some(size) = size.filter(|_| self.progress.length().is_none()) {
            let template = "{percent:>3}% {wide_bar} {bytes} of {total_bytes}, {msg}, {eta} left";
            self.progress.set_style(ProgressStyle::with_template(template).expect("the template is valid"));
            self.progress.set_length(size);
        }
        self.progress.set_position(read);
        self.progress.set_message(format!("{}, {} rejected", counted(self.alerts, "alert"), self.rejected));
    }

    fn flush(&mut self) -> Result<(), Failure> {
        if self.pending.is_empty() {
            return Ok(());
        }
        let write = || io::stdout().write_all(&self.pending);
        let written = if self.shares_terminal { self.progress.suspend(write) } else { write() };
        self.pending.clear();
        written.map_err(|error| match error.kind() {
            io::ErrorKind::BrokenPipe => Failure::Unheard,
            _ => Failure::Failed(format!("cannot write the alerts: {error}")),
        })
    }
}

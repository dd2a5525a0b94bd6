//! Prints what a replay finds: alerts to standard output, and rejected records to standard error.

use std::io::{self, Write};

use espial_connectors::records::Reject;
use serde_json::{Map, Value};

use super::tell;
use crate::engine::Kind;
use crate::runtime::alert::{self, Alert, Rfc3339};
use crate::runtime::replay::{Audience, Failure};

const MOST_REJECTS_SHOWN: u64 = 100;

#[derive(Clone, Copy, clap::ValueEnum)]
pub(super) enum Style {
    Json,
    Text,
}

pub(super) struct Printer {
    style: Style,
    line_start: String,
    /// The width of the statement's column in text.
    width: usize,
    pending: Vec<u8>,
    pub alerts: u64,
    pub rejected: u64,
}

impl Printer {
    pub fn new(style: Style, width: usize) -> Printer {
        Printer { style, line_start: alert::line_start("run"), width, pending: Vec::new(), alerts: 0, rejected: 0 }
    }

    fn text(&self, alert: &Alert<'_>) -> String {
        let sign = if alert.kind == Kind::Insert { '+' } else { '-' };
        let mut line = format!("{}  {sign} {:2$} ", Rfc3339(alert.time), alert.statement, self.width);
        let event = alert.event();
        match serde_json::from_str::<Map<String, Value>>(&event) {
            Ok(fields) => line.extend(fields.iter().map(|(name, value)| match value.as_str() {
                Some(word) if !word.is_empty() && !word.contains([' ', '"', '=']) => format!(" {name}={word}"),
                _ => format!(" {name}={value}"),
            })),
            Err(_) => line += &event,
        }
        // Events are other people's text, and must not drive the terminal.
        line.chars().map(|c| if c.is_control() { c.escape_default().to_string() } else { c.into() }).collect()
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
            tell(format_args!("{input}:{}: rejected: {}", reject.position, reject.cause));
        } else if self.rejected == MOST_REJECTS_SHOWN + 1 {
            tell("further rejected records are only counted");
        }
    }

    fn flush(&mut self) -> Result<(), Failure> {
        if self.pending.is_empty() {
            return Ok(());
        }
        let written = io::stdout().write_all(&self.pending);
        self.pending.clear();
        written.map_err(|error| match error.kind() {
            io::ErrorKind::BrokenPipe => Failure::Unheard,
            _ => Failure::Failed(format!("cannot write the alerts: {error}")),
        })
    }
}

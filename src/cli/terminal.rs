//! The forms in which commands print. Events are other people's text, and must not drive the terminal.

use std::io::{self, IsTerminal, Write};

use serde_json::{Map, Value};

use super::client::text;
use super::counted;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub(super) enum Style {
    Json,
    Text,
}

impl Style {
    pub fn or_usual(chosen: Option<Style>) -> Style {
        chosen.unwrap_or(if io::stdout().is_terminal() { Style::Text } else { Style::Json })
    }
}

pub(super) fn harmless(text: &str) -> String {
    text.chars().map(|c| if c.is_control() { c.escape_default().to_string() } else { c.into() }).collect()
}

pub(super) fn harmless_lines(text: &str) -> String {
    Vec::from_iter(text.lines().map(harmless)).join("\n")
}

/// The same value. JSON need not escape the controls above ASCII's, and a terminal may obey them.
pub(super) fn harmless_json(json: &str) -> String {
    json.chars().map(|c| if c.is_control() { format!("\\u{:04x}", u32::from(c)) } else { c.into() }).collect()
}

/// `width` is that of the statement's column.
pub(super) fn alert_line(time: &str, is_insert: bool, statement: &str, width: usize, event: &str) -> String {
    let mut line = format!("{time}  {} {statement:width$} ", if is_insert { '+' } else { '-' });
    match serde_json::from_str::<Map<String, Value>>(event) {
        Ok(fields) => line.extend(fields.iter().map(|(name, value)| match value.as_str() {
            // It would fill the screen.
            _ if let ("evidence", Some(events)) = (&**name, value.as_array()) => {
                format!(" ({} as evidence)", counted(events.len(), "event"))
            }
            Some(word) if !word.is_empty() && !word.contains([' ', '"', '=']) => format!(" {name}={word}"),
            _ => format!(" {name}={value}"),
        })),
        Err(_) => line += event,
    }
    harmless(&line)
}

/// [`alert_line`] for an alert in its JSON form.
pub(super) fn line_of(alert: &Value, width: usize) -> String {
    let event = alert["event"].to_string();
    alert_line(text(&alert["time"]), alert["kind"] == "insert", text(&alert["statement"]), width, &event)
}

/// Writes a line to standard output. False means that its reader has gone, as `head` does, which is no failure.
pub(super) fn print(line: &str) -> Result<bool, String> {
    match writeln!(io::stdout(), "{line}") {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(format!("cannot write the output: {error}")),
        written => Ok(written.is_ok()),
    }
}

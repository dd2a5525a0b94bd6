//! Places to deliver alerts to, and the contract that they share.

mod alertmanager;
mod file;
mod program;
mod syslog;
mod template;
mod webhook;

use std::time::Duration;

pub use alertmanager::{AlertmanagerSink, Labelling, Memory};
pub use file::{FileSink, StdoutSink, append};
pub use program::{ProgramSink, Replies};
use serde_json::Value;
pub use syslog::{SyslogSink, Transport, facility_number, severity_number};
pub use template::Template;
pub use webhook::{Payload, WebhookSink};

/// Alerts are numbered in order. Each is one line of JSON with the keys `id`, `statement`, `kind`, `time` and `event`,
/// in that order.
#[derive(Clone, Copy)]
pub struct Alert<'a> {
    pub number: u64,
    pub statement: &'a str,
    pub json: &'a str,
}

impl<'a> Alert<'a> {
    // A quote inside a string has a backslash before it, so the first match of each of these is the key itself.
    fn after(&self, key: &str) -> &'a str {
        self.json.split_once(key).map_or("", |(_, rest)| rest)
    }

    fn plain_text(&self, key: &str) -> &'a str {
        self.after(key).split_once('"').map_or("", |(text, _)| text)
    }

    pub fn id(&self) -> &'a str {
        self.plain_text(r#"{"id":""#)
    }

    pub fn is_remove(&self) -> bool {
        self.plain_text(r#","kind":""#) == "remove"
    }

    /// In epoch milliseconds.
    pub fn time(&self) -> Option<i64> {
        chrono::DateTime::parse_from_rfc3339(self.plain_text(r#","time":""#)).ok().map(|time| time.timestamp_millis())
    }

    fn event(&self) -> &'a str {
        self.after(r#","event":"#).strip_suffix('}').unwrap_or("{}")
    }

    /// The whole alert, or if `bare` its event alone.
    pub(crate) fn payload(&self, bare: bool) -> &'a str {
        if bare { self.event() } else { self.json }
    }

    pub(crate) fn parse(&self) -> Result<Value, Failure> {
        serde_json::from_str(self.json).map_err(|error| Failure::refused(format!("cannot read the alert: {error}")))
    }
}

/// Why alerts were not delivered.
#[derive(Debug)]
pub struct Failure {
    /// It is logged and shown, so it holds no secret.
    pub reason: String,
    /// What the destination said. That may repeat a secret, so it goes only to the dead-letter file.
    pub answer: String,
    pub outlook: Outlook,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Outlook {
    /// Another attempt may succeed, though not before this long.
    Retry(Duration),
    /// The destination will never take this batch, though it may take parts of it.
    Refused,
    /// The fault is on this side, so it does not count among the alerts' attempts.
    NotReady,
}

impl Failure {
    pub(crate) fn refused(reason: String) -> Failure {
        Failure { outlook: Outlook::Refused, ..reason.into() }
    }

    pub fn not_ready(reason: String) -> Failure {
        Failure { outlook: Outlook::NotReady, ..reason.into() }
    }
}

impl From<String> for Failure {
    fn from(reason: String) -> Failure {
        Failure { reason, answer: String::new(), outlook: Outlook::Retry(Duration::ZERO) }
    }
}

/// After any failure but a refusal the caller opens the sink again, and goes on from the later of its own position and
/// the sink's.
pub trait Sink: Send {
    /// Connects, and returns the number of the last alert that the destination is known to hold.
    fn open(&mut self) -> Result<Option<u64>, String> {
        Ok(None)
    }

    /// Whether the destination has been found, since the last call, to lack alerts that it took. Those after the number
    /// that `open` gave are then delivered again.
    fn has_lost_deliveries(&mut self) -> bool {
        false
    }

    /// Delivers alerts, of which there is at least one.
    fn deliver(&mut self, alerts: &[Alert<'_>]) -> Result<(), Failure>;

    /// Does what is due apart from new alerts, and returns how soon it should be called again.
    fn keep_up(&mut self) -> Result<Option<Duration>, Failure> {
        Ok(None)
    }

    /// Figures of its own, for its health.
    fn figures(&self) -> Vec<(&'static str, u64)> {
        Vec::new()
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn the_parts_of_an_alert_are_found_whatever_its_text_imitates() {
        let imitation = r#"","kind":"insert","time":"x","event":{"#;
        let event = json!({"a": imitation, "kind": "insert", "event": {"time": "y"}});
        let time = "1970-01-01T00:00:01.500Z";
        let json = json!({"id": "a-1", "statement": imitation, "kind": "remove", "time": time, "event": event});
        let alert = Alert { number: 1, statement: imitation, json: &json.to_string() };
        assert_eq!((alert.id(), alert.is_remove(), alert.time()), ("a-1", true, Some(1500)));
        assert_eq!(alert.payload(true), event.to_string());
    }
}

//! Keeps Prometheus Alertmanager told of which alerts are firing.
//!
//! Alertmanager knows an alert by its labels, and forgets one that is not repeated. So this sink keeps the rows that
//! have been inserted and not removed. A set of labels fires while it has a row, and is resolved when the last one goes.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use chrono::{DateTime, SecondsFormat};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use ureq::http::header::{CONTENT_TYPE, HeaderValue};

use super::template::as_text;
use super::{Alert, Failure, Outlook, Sink, Template};
use crate::http::Endpoint;
use crate::time;

const MOST_ROWS: usize = 50_000;
const ALERTS_IN_A_REQUEST: usize = 256;
/// So many repeats must go missing before Alertmanager ends an alert by itself.
const GRACE_IN_REPEATS: i64 = 4;

type Labels = BTreeMap<String, String>;

/// What the sink needs of the runtime.
pub trait Memory: Send {
    /// What was last saved, if anything was.
    fn load(&self) -> Result<Option<Vec<u8>>, String>;
    fn save(&self, bytes: &[u8]) -> Result<(), String>;
    /// Whether this sink can expect removes from the statement.
    fn gives_removes(&self, statement: &str) -> bool;
}

/// Without templates, an event's text fields are the labels, and the fields that are not labels are the annotations.
pub struct Labelling {
    pub labels: Option<BTreeMap<String, Template>>,
    pub annotations: Option<BTreeMap<String, Template>>,
}

#[derive(Serialize, Deserialize)]
struct Row {
    alert: Value,
    time: i64,
    /// When it was first sent, by the wall.
    sent: i64,
    /// When its labels began to fire.
    since: i64,
}

/// The stored form. It has rows and no labels, so that it holds when the templates change.
#[derive(Serialize, Deserialize)]
struct Saved {
    last: u64,
    rows: Vec<Arc<Row>>,
}

type Firing = BTreeMap<Arc<Labels>, VecDeque<Arc<Row>>>;

pub struct AlertmanagerSink {
    endpoint: Endpoint,
    labelling: Labelling,
    memory: Box<dyn Memory>,
    resend: Duration,
    /// How long, in milliseconds, a row fires if its statement gives no removes.
    resolve_after: i64,
    firing: Firing,
    /// The last alert that `firing` reflects, once it has been loaded.
    last: Option<u64>,
    repeated: Option<Instant>,
}

impl Labelling {
    pub fn is_valid_name(name: &str) -> bool {
        label_name(name) == name
    }

    fn labels(&self, alert: &Value) -> Labels {
        let mut labels = fill(self.labels.as_ref(), alert, Value::is_string);
        if self.labels.is_none() || !labels.contains_key("alertname") {
            labels.insert("alertname".into(), as_text(&alert["statement"]).into_owned());
        }
        labels
    }

    fn annotations(&self, alert: &Value) -> Labels {
        fill(self.annotations.as_ref(), alert, |value| self.labels.is_some() || !value.is_string())
    }
}

/// Alertmanager takes an empty value for an absent one.
fn fill(templates: Option<&BTreeMap<String, Template>>, alert: &Value, takes: impl Fn(&Value) -> bool) -> Labels {
    let mut filled: Labels = match templates {
        Some(templates) => templates.iter().map(|(name, template)| (name.clone(), template.fill(alert))).collect(),
        None => {
            let fields = alert["event"].as_object().into_iter().flatten().filter(|(_, value)| takes(value));
            fields.map(|(name, value)| (label_name(name), as_text(value).into_owned())).collect()
        }
    };
    filled.retain(|_, value| !value.is_empty());
    filled
}

fn label_name(field: &str) -> String {
    let lead = if field.starts_with(|c: char| !c.is_ascii_digit()) { "" } else { "_" };
    lead.to_owned() + &field.replace(|c: char| !c.is_ascii_alphanumeric(), "_")
}

fn stamp(millis: i64) -> String {
    DateTime::from_timestamp_millis(millis).unwrap_or_default().to_rfc3339_opts(SecondsFormat::Millis, true)
}

/// Takes out the row that a remove stands for. That is an equal one, or else the oldest, since a column such as a count
/// may have changed. A group's first insert comes with a remove of its empty state, which stands for none.
fn take_row(rows: &mut VecDeque<Arc<Row>>, remove: &Row) -> Option<Arc<Row>> {
    let own = || rows.iter().enumerate().filter(|(_, row)| row.alert["statement"] == remove.alert["statement"]);
    let equal = own().find(|(_, row)| row.alert["event"] == remove.alert["event"]);
    let (index, _) = equal.or_else(|| own().find(|(_, row)| row.time < remove.time))?;
    rows.remove(index)
}

impl AlertmanagerSink {
    pub fn new(
        endpoint: Endpoint,
        labelling: Labelling,
        memory: Box<dyn Memory>,
        resend: Duration,
        resolve_after: Duration,
    ) -> AlertmanagerSink {
        let (resolve_after, firing) = (resolve_after.as_millis() as i64, Firing::new());
        AlertmanagerSink { endpoint, labelling, memory, resend, resolve_after, firing, last: None, repeated: None }
    }

    fn expiry(&self, row: &Row) -> i64 {
        let lasts = self.memory.gives_removes(&as_text(&row.alert["statement"]));
        if lasts { i64::MAX } else { row.sent + self.resolve_after }
    }

    fn entry(&self, labels: &Labels, row: &Row, ends: i64) -> Value {
        let (starts, annotations) = (stamp(row.since.min(ends)), self.labelling.annotations(&row.alert));
        json!({"labels": labels, "annotations": annotations, "startsAt": starts, "endsAt": stamp(ends)})
    }

    fn firing_entry(&self, labels: &Labels, rows: &VecDeque<Arc<Row>>, now: i64) -> Option<Value> {
        let expiry = rows.iter().map(|row| self.expiry(row)).max()?;
        Some(self.entry(labels, rows.back()?, expiry.min(now + GRACE_IN_REPEATS * self.resend.as_millis() as i64)))
    }

    fn post(&self, entries: &[Value]) -> Result<(), Failure> {
        let headers = [(CONTENT_TYPE, HeaderValue::from_static("application/json"))];
        let mut requests = entries.chunks(ALERTS_IN_A_REQUEST);
        requests.try_for_each(|some| self.endpoint.post(Some("/api/v2/alerts"), &headers, &json!(some).to_string()))
    }

    /// A request that is refused as too large is sent in halves.
    fn repeat(&self, entries: &[Value]) -> Result<(), Failure> {
        match self.post(entries) {
            Err(failure) if failure.outlook == Outlook::Refused && entries.len() > 1 => {
                let (first, second) = entries.split_at(entries.len() / 2);
                self.repeat(first).and_then(|()| self.repeat(second))
            }
            // It must not hold up the new alerts.
            Err(failure) if failure.outlook == Outlook::Refused => {
                tracing::error!("a firing alert could not be repeated: {}", failure.reason);
                Ok(())
            }
            outcome => outcome,
        }
    }

    fn commit(&mut self, mut firing: Firing, last: u64) -> Result<(), Failure> {
        let mut rows = Vec::from_iter(firing.values().flatten().cloned());
        if rows.len() > MOST_ROWS {
            tracing::error!("over {MOST_ROWS} rows are firing; the oldest are no longer repeated to Alertmanager");
            rows.sort_by_key(|row| (row.sent, row.time));
            rows.drain(..rows.len() - MOST_ROWS);
            firing = self.by_labels(&rows);
        }
        let saved = serde_json::to_vec(&Saved { last, rows }).map_err(|error| error.to_string());
        saved.and_then(|bytes| self.memory.save(&bytes)).map_err(Failure::not_ready)?;
        (self.firing, self.last) = (firing, Some(last));
        Ok(())
    }

    fn by_labels(&self, rows: &[Arc<Row>]) -> Firing {
        let mut firing = Firing::new();
        for row in rows {
            firing.entry(self.labelling.labels(&row.alert).into()).or_default().push_back(row.clone());
        }
        firing
    }
}

impl Sink for AlertmanagerSink {
    fn open(&mut self) -> Result<Option<u64>, String> {
        if self.last.is_none() {
            let saved = self.memory.load()?.map(|bytes| serde_json::from_slice(&bytes)).transpose();
            let saved = saved.map_err(|error| format!("cannot read which alerts are firing: {error}"))?;
            let Saved { last, rows } = saved.unwrap_or(Saved { last: 0, rows: Vec::new() });
            (self.firing, self.last) = (self.by_labels(&rows), Some(last));
        }
        // After a failure, Alertmanager may have restarted with nothing.
        self.repeated = None;
        Ok(self.last)
    }

    fn deliver(&mut self, alerts: &[Alert<'_>]) -> Result<(), Failure> {
        let (now, mut firing) = (time::now(), self.firing.clone());
        let (mut changed, mut removed) = (BTreeSet::new(), BTreeMap::new());
        for alert in alerts {
            let (parsed, time) = (alert.parse()?, alert.time().unwrap_or(now));
            let labels = Arc::new(self.labelling.labels(&parsed));
            let rows = firing.entry(labels.clone()).or_default();
            let since = rows.back().map_or(time.clamp(0, now), |row| row.since);
            let row = Row { alert: parsed, time, sent: now, since };
            if alert.is_remove() {
                removed.extend(take_row(rows, &row).map(|row| (labels.clone(), row)));
            } else {
                if !self.memory.gives_removes(alert.statement) {
                    rows.retain(|earlier| earlier.alert["statement"] != alert.statement);
                }
                rows.push_back(row.into());
            }
            changed.insert(labels);
        }
        let entries = changed.iter().filter_map(|labels| {
            let resolved = || removed.get(labels).map(|row| self.entry(labels, row, now));
            self.firing_entry(labels, &firing[labels], now).or_else(resolved)
        });
        self.post(&Vec::from_iter(entries))?;
        firing.retain(|_, rows| !rows.is_empty());
        self.commit(firing, alerts[alerts.len() - 1].number)
    }

    fn keep_up(&mut self) -> Result<Option<Duration>, Failure> {
        if self.repeated.is_none_or(|repeated| repeated.elapsed() >= self.resend) {
            let (now, mut firing) = (time::now(), std::mem::take(&mut self.firing));
            firing.values_mut().for_each(|rows| rows.retain(|row| self.expiry(row) > now));
            firing.retain(|_, rows| !rows.is_empty());
            self.firing = firing;
            let entries = self.firing.iter().filter_map(|(labels, rows)| self.firing_entry(labels, rows, now));
            self.repeat(&Vec::from_iter(entries))?;
            self.repeated = Some(Instant::now());
        }
        Ok(self.repeated.map(|repeated| self.resend.saturating_sub(repeated.elapsed())))
    }

    fn figures(&self) -> Vec<(&'static str, u64)> {
        vec![("firing", self.firing.len() as u64)]
    }
}

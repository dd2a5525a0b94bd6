//! The difference between two runs of alerts, as multisets. Alerts can be equal only within one instant, so no more
//! than an instant's unmatched ones are held.

use indexmap::IndexMap;
use serde::Deserialize;
use serde_json::value::RawValue;

use super::{Counts, Report};
use crate::runtime::alert::{Alert, Rfc3339};

const LARGEST_LIST: usize = 32 << 20;
const MOST_BYTES_UNMATCHED: usize = 64 << 20;

pub(super) struct Raised {
    pub time: i64,
    statement: String,
    /// Its kind and event.
    content: String,
    json: String,
}

impl Raised {
    pub fn of(alert: &Alert<'_>, line_start: &str) -> Raised {
        let mut json = Vec::new();
        alert.write_json(line_start, &mut json);
        Raised::parse(String::from_utf8_lossy(&json).into_owned()).expect("an alert's own JSON can be read")
    }

    pub fn parse(json: String) -> Option<Raised> {
        #[derive(Deserialize)]
        struct Form<'a> {
            statement: String,
            kind: &'a str,
            time: &'a str,
            #[serde(borrow)]
            event: &'a RawValue,
        }
        let Form { statement, kind, time, event } = serde_json::from_str(&json).ok()?;
        let date = chrono::DateTime::parse_from_rfc3339(time).map(|date| date.timestamp_millis());
        // Past the year 9999 it is in no range that a date can name.
        let (time, content) = (date.unwrap_or(i64::MAX), format!("{kind} {time} {event}"));
        Some(Raised { time, statement, content, json })
    }

    /// The same, with another number after `line_start`.
    pub fn numbered(self, line_start: &str, number: u64) -> Raised {
        let rest = self.json[line_start.len()..].trim_start_matches(|c: char| c.is_ascii_digit());
        Raised { json: format!("{line_start}{number}{rest}"), ..self }
    }

    pub fn statement(&self) -> &str {
        &self.statement
    }
}

/// The first of some alerts, and the count of all.
#[derive(Default)]
struct List {
    items: Vec<Box<RawValue>>,
    bytes: usize,
    count: u64,
}

impl List {
    fn push(&mut self, json: &str, limit: usize) {
        self.count += 1;
        if self.items.len() < limit && self.bytes < LARGEST_LIST {
            self.bytes += json.len();
            self.items.extend(RawValue::from_string(json.to_owned()));
        }
    }
}

#[derive(Default)]
pub(super) struct Comparison {
    limit: usize,
    alerts: List,
    deployed: u64,
    added: List,
    missing: List,
    /// By time, statement and content: whether they are the trial's, and their JSON.
    unmatched: IndexMap<(i64, String, String), (bool, Vec<String>)>,
    unmatched_bytes: usize,
    clock: i64,
    overflowed: bool,
}

impl Comparison {
    pub fn new(limit: usize) -> Comparison {
        Comparison { limit, ..Comparison::default() }
    }

    pub fn alerts(&self) -> u64 {
        self.alerts.count
    }

    /// Takes all that both runs have raised on the way to `clock`.
    pub fn add(&mut self, tried: Vec<Raised>, deployed: Vec<Raised>, is_compared: impl Fn(&str) -> bool, clock: i64) {
        tried.iter().for_each(|alert| self.alerts.push(&alert.json, self.limit));
        self.deployed += deployed.len() as u64;
        let both = tried.into_iter().map(|it| (true, it)).chain(deployed.into_iter().map(|it| (false, it)));
        for (is_tried, Raised { time, statement, content, json }) in both.filter(|(_, it)| is_compared(&it.statement)) {
            self.unmatched_bytes += json.len();
            let (side, waiting) = self.unmatched.entry((time, statement, content)).or_default();
            if waiting.is_empty() || *side == is_tried {
                *side = is_tried;
                waiting.push(json);
            } else {
                waiting.pop();
            }
        }
        if std::mem::replace(&mut self.clock, clock) != clock || self.unmatched_bytes > 2 * MOST_BYTES_UNMATCHED {
            self.settle(Some(clock));
        }
        if self.unmatched_bytes > MOST_BYTES_UNMATCHED {
            self.overflowed = true;
            self.settle(None);
        }
    }

    /// What is unmatched is a difference, unless it is of the instant that is still `open`.
    fn settle(&mut self, open: Option<i64>) {
        self.unmatched_bytes = 0;
        self.unmatched.sort_by(|(one, ..), _, (other, ..), _| one.cmp(other));
        self.unmatched.retain(|(time, ..), (is_tried, waiting)| {
            if Some(*time) == open {
                self.unmatched_bytes += waiting.iter().map(String::len).sum::<usize>();
                return !waiting.is_empty();
            }
            let list = if *is_tried { &mut self.added } else { &mut self.missing };
            waiting.iter().for_each(|json| list.push(json, self.limit));
            false
        });
    }

    pub fn report(mut self, name: String, range: [i64; 2], events: u64, mut warnings: Vec<String>) -> Report {
        self.settle(None);
        if self.overflowed {
            warnings
                .push("one instant has too many alerts to match, so some may count as both added and missing".into());
        }
        let Comparison { alerts, deployed, added, missing, .. } = self;
        let counts = Counts { alerts: alerts.count, deployed, added: added.count, missing: missing.count };
        let truncated = [&alerts, &added, &missing].iter().any(|list| list.count > list.items.len() as u64);
        let [from, to] = range.map(|time| Rfc3339(time).to_string());
        let (alerts, added, missing) = (alerts.items, added.items, missing.items);
        Report { name, from, to, events, alerts, added, missing, counts, truncated, warnings }
    }
}

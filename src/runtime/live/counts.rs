//! What has gone amiss at a source since it started, and how often that is logged.

use espial_connectors::records::{Decoded, Observations, Reject};
use serde_json::Value;

use crate::runtime::config::SourceSettings;

const MILLIS_BETWEEN_WARNINGS: i64 = 10_000;
/// After this many events, a field that has had no value is probably misnamed.
const EVENTS_BEFORE_DOUBT: u64 = 1000;

#[derive(Clone, Copy)]
pub(in crate::runtime) enum Topic {
    Rejects,
    Times,
    Drops,
    Connections,
}

#[derive(Default)]
pub(in crate::runtime) struct Counts {
    pub observations: Observations,
    /// The rows of all the fillings of a table.
    pub rows_loaded: u64,
    rejected: u64,
    kernel_drops: u64,
    refused_connections: u64,
    pub last_reject: Option<String>,
    last_warning: Option<String>,
    /// When each topic was last logged.
    warned: [i64; 4],
}

impl Counts {
    pub fn may_warn(&mut self, topic: Topic, wall: i64) -> bool {
        let last = &mut self.warned[topic as usize];
        let due = wall - *last >= MILLIS_BETWEEN_WARNINGS;
        if due {
            *last = wall;
        }
        due
    }

    pub fn warn(&mut self, source: &str, warning: String) {
        tracing::warn!("source `{source}`: {warning}");
        self.last_warning = Some(warning);
    }

    pub fn note_records(&mut self, source: &str, settings: &SourceSettings, lane: &str, decoded: &Decoded, wall: i64) {
        let placed = |position: u64, text: &str| match lane {
            _ if settings.is_table() => format!("line {position}: {text}"),
            "" => text.to_owned(),
            lane => format!("{lane} at offset {position}: {text}"),
        };
        let explain = |reject: &Reject| placed(reject.position, &reject.cause);
        for reject in &decoded.rejects {
            self.rejected += 1;
            if self.may_warn(Topic::Rejects, wall) || self.rejected <= 20 {
                tracing::warn!("source `{source}` rejected a record ({} so far): {}", self.rejected, explain(reject));
            }
        }
        self.last_reject = decoded.rejects.last().map(explain).or(self.last_reject.take());
        for (position, remark) in self.observations.add(decoded) {
            self.warn(source, placed(position, remark));
        }
        let has_enough = settings.is_table() || self.observations.rows >= EVENTS_BEFORE_DOUBT;
        if has_enough
            && !matches!(settings, SourceSettings::Snmp(_))
            && let Some(warning) = self.observations.take_unfilled()
        {
            self.warn(source, warning);
        }
    }

    pub fn note_drops(&mut self, source: &str, datagrams: u64, wall: i64) {
        self.kernel_drops += datagrams;
        if self.may_warn(Topic::Drops, wall) {
            let drops = self.kernel_drops;
            self.warn(source, format!("the kernel has dropped {drops} datagrams; raise net.core.rmem_max, or use TCP"));
        }
    }

    pub fn note_refusal(&mut self, source: &str, reason: &str, wall: i64) {
        self.refused_connections += 1;
        if self.may_warn(Topic::Connections, wall) {
            self.warn(source, format!("refused {reason}"));
        }
    }

    /// The keys that a source's health takes from here.
    pub fn describe(&self, settings: Option<&SourceSettings>, health: &mut Value) {
        let flagged = self.observations.flagged;
        let is_listener = matches!(settings, Some(SourceSettings::Syslog(_)));
        let is_syslog = settings.is_some_and(|settings| settings.stream() == "Syslog");
        for (key, count, applies) in [
            ("failed", self.rejected, true),
            ("kernel_drops", self.kernel_drops, is_listener || matches!(settings, Some(SourceSettings::Snmp(_)))),
            ("refused_connections", self.refused_connections, is_listener),
            ("unparsed", flagged.unparsed, is_syslog),
            ("truncated", flagged.truncated, is_syslog),
            ("not_utf8", flagged.not_utf8, is_syslog),
        ] {
            if applies {
                health[key] = count.into();
            }
        }
        health["last_reject"] = self.last_reject.clone().into();
        health["last_warning"] = self.last_warning.clone().into();
    }
}

//! Says what a module would have done over a range of the journal, and how that differs from what was done.

mod comparison;
mod deployed;

use std::collections::BTreeSet;
use std::sync::Arc;

use serde::Serialize;
use serde_json::value::RawValue;
use tokio::sync::watch;
use utoipa::ToSchema;

use self::comparison::{Comparison, Raised};
use self::deployed::Deployed;
use super::alert::{self, Alert, Rfc3339};
use super::config::Span;
use super::entry::Entry;
use super::machine::{Candidate, Machine, Rehearsal};
use super::store::{History, Store};
use crate::engine::Error;

pub(crate) struct Request {
    /// The module that the EPL would replace or add.
    pub name: Option<String>,
    pub epl: String,
    pub from: Option<Moment>,
    pub to: Option<Moment>,
    pub limit: usize,
}

#[derive(Clone, Copy)]
pub(crate) enum Moment {
    At(i64),
    /// So long before the server's clock.
    Ago(Span),
}

impl std::str::FromStr for Moment {
    type Err = String;

    fn from_str(text: &str) -> Result<Moment, String> {
        // In a URL, the plus of a zone that is not escaped stands for a space.
        let date = |text: &str| chrono::DateTime::parse_from_rfc3339(text).ok().map(|it| it.timestamp_millis());
        let time = text.parse().ok().or_else(|| date(text)).or_else(|| date(&text.replace(' ', "+")));
        time.map(Moment::At).or_else(|| text.parse().ok().map(Moment::Ago)).ok_or_else(|| {
            format!("{text:?} is not a time such as 2025-03-04T10:15:00Z, epoch milliseconds, or a duration such as 1h")
        })
    }
}

#[derive(Clone, Copy, Default, Serialize)]
pub(crate) struct Progress {
    pub fraction: f64,
    pub events: u64,
}

#[derive(Serialize, ToSchema)]
#[schema(as = Backtest)]
pub(crate) struct Report {
    name: String,
    /// The range, cut to what the journal holds.
    from: String,
    to: String,
    /// The events in the range.
    events: u64,
    /// What the module would have raised.
    #[schema(value_type = Vec<Object>)]
    alerts: Vec<Box<RawValue>>,
    /// Those of them that the deployed version did not raise.
    #[schema(value_type = Vec<Object>)]
    added: Vec<Box<RawValue>>,
    /// What only the deployed version raised.
    #[schema(value_type = Vec<Object>)]
    missing: Vec<Box<RawValue>>,
    counts: Counts,
    /// Whether a list is shorter than its count.
    truncated: bool,
    /// What the journal cannot tell.
    warnings: Vec<String>,
}

#[derive(Serialize, ToSchema)]
#[schema(as = BacktestCounts)]
struct Counts {
    alerts: u64,
    deployed: u64,
    added: u64,
    missing: u64,
}

/// A request that has been accepted, with all that it needs of the running server.
pub(crate) struct Backtest {
    history: History,
    deployed: Deployed,
    candidate: Candidate,
    present: Option<Arc<str>>,
    /// The candidate's statements, and the present version's.
    names: [BTreeSet<String>; 2],
    /// Those that the candidate does not change.
    untouched: BTreeSet<String>,
    from: Option<i64>,
    to: i64,
    limit: usize,
}

/// What happened in the range, other than alerts.
#[derive(Default)]
struct Coverage {
    events: u64,
    /// Whether there were events or alerts while another version ran, or none.
    spans_versions: bool,
    /// The last time at which there were some and the candidate could not run.
    unfit_until: Option<i64>,
    lacks_rejected: bool,
}

impl Backtest {
    /// Runs on the engine's thread, and only compiles.
    pub(super) fn prepare(request: Request, store: &mut Store) -> Result<Backtest, Error> {
        let Request { name, epl, from, to, limit } = request;
        let engine = store.machine().engine();
        let mut unused = (1..).map(|n| if n == 1 { "backtest".to_owned() } else { format!("backtest-{n}") });
        let module = name.or_else(|| unused.find(|name| engine.text_of(name).is_none())).unwrap_or_default();
        let own = engine.dry_run(&module, &epl)?.statements.into_iter().filter_map(|statement| statement.name);
        let time = |moment| match moment {
            Moment::At(time) => time,
            Moment::Ago(Span(span)) => engine.now() - span,
        };
        let (from, to) = (from.map(time), to.map(time));
        if let Some((from, to)) = from.zip(to).filter(|(from, to)| from > to) {
            return Err(Error::Batch(format!("`from`, {}, is after `to`, {}", Rfc3339(from), Rfc3339(to))));
        }
        Ok(Backtest {
            present: engine.text_of(&module),
            names: [own.collect(), engine.names_in(&module)],
            untouched: engine.untouched_by(&module, &epl)?,
            from,
            to: to.unwrap_or(i64::MAX),
            limit,
            candidate: Candidate { module, epl },
            deployed: Deployed::new(store.feed()),
            history: store.history(),
        })
    }

    /// It stops when no one is left to hear of its progress.
    pub fn run(mut self, progress: &watch::Sender<Progress>) -> Result<Report, String> {
        let base = self.history.seek(None).map_err(unreadable)?;
        let (first_entry, mut earliest) = (self.history.position(), base.engine().now());
        self.deployed.start_after(base.state().last_alert);
        let mut rehearsal = Rehearsal::new(base, self.candidate.clone(), self.present.clone(), None);
        let (mut comparison, mut coverage) = (Comparison::new(self.limit), Coverage::default());
        let mut waiting = None;
        while rehearsal.settled_time().is_none_or(|time| time <= self.to) {
            if progress.is_closed() {
                return Err("the backtest was cancelled".into());
            }
            let Some(entry) =
                waiting.take().map_or_else(|| self.history.read(), |it| Ok(Some(it))).map_err(unreadable)?
            else {
                break;
            };
            let entry = match rehearsal.step_before(&entry) {
                Some(step) => {
                    waiting = Some(entry);
                    step
                }
                None => entry,
            };
            earliest = earliest.min(rehearsal.real().engine().now());
            self.play(entry, &mut rehearsal, &mut comparison, &mut coverage)?;
            let fraction = (self.history.position() - first_entry) as f64 / (self.history.end() - first_entry) as f64;
            progress.send_replace(Progress { fraction, events: coverage.events });
        }
        let to = self.to.min(rehearsal.real().engine().now());
        let from = self.from.map_or(earliest, |from| from.max(earliest)).min(to);
        let mut warnings = Vec::new();
        if first_entry > 0 && self.from.is_none_or(|from| from < earliest) {
            warnings.push(format!("retention has removed the journal before {}", Rfc3339(earliest)));
        }
        warnings.extend(self.doubts(&rehearsal, &coverage));
        Ok(comparison.report(self.candidate.module, [from, to], coverage.events, warnings))
    }

    fn play(
        &mut self,
        entry: Entry,
        rehearsal: &mut Rehearsal,
        comparison: &mut Comparison,
        coverage: &mut Coverage,
    ) -> Result<(), String> {
        let (range, [own, present]) = (self.from.unwrap_or(i64::MIN)..=self.to, &self.names);
        let is_known = |name: &str| own.contains(name) || present.contains(name);
        let events = events_in(&entry).iter().filter(|time| range.contains(time)).count() as u64;
        let (mut tried, mut number, line_start) = (Vec::new(), comparison.alerts(), alert::line_start("backtest"));
        let mut trial = |alert: &Alert<'_>| {
            if own.contains(alert.statement) && range.contains(&alert.time) {
                number += 1;
                tried.push(Raised::of(alert, &line_start).numbered(&line_start, number));
            }
        };
        rehearsal.begin(&mut trial);
        let real = &mut |alert: &Alert<'_>| self.deployed.replayed(alert, is_known(alert.statement));
        rehearsal.play(entry, real, &mut trial).map_err(refused)?;
        let is_wanted = |name: &str| is_known(name) && rehearsal.real_names.contains(name);
        let mut raised = self.deployed.take(rehearsal.real().state().last_alert, is_wanted)?;
        raised.retain(|alert| range.contains(&alert.time));

        let (is_busy, is_present) = (events > 0 || raised.len() + tried.len() > 0, rehearsal.runs_present_version());
        coverage.events += events;
        coverage.spans_versions |= is_busy && !is_present;
        let trial = rehearsal.trial();
        coverage.lacks_rejected |=
            is_busy && trial.is_some_and(Machine::reads_rejected) && !rehearsal.real().reads_rejected();
        if is_busy && trial.is_none() {
            coverage.unfit_until = Some(rehearsal.real().engine().now());
        }
        let is_compared = |name: &str| trial.is_some() && (is_present || !self.untouched.contains(name));
        comparison.add(tried, raised, is_compared, rehearsal.real().engine().now());
        Ok(())
    }

    fn doubts(&self, rehearsal: &Rehearsal, coverage: &Coverage) -> Vec<String> {
        let (mut doubts, name) = (Vec::new(), &self.candidate.module);
        doubts.extend(coverage.unfit_until.map(Rfc3339).map(|time| {
            format!("the module does not fit the rules as they were at {time}, so it was not run or compared then")
        }));
        doubts.extend(rehearsal.began_empty_at.map(Rfc3339).map(|time| {
            format!("new and changed statements began empty at {time}, so what needs earlier events may differ")
        }));
        if coverage.spans_versions {
            doubts.push(match (&self.present, rehearsal.deployed_at.map(Rfc3339)) {
                (None, _) => {
                    format!("`{name}` is not deployed now; the comparison is with what it raised while it was")
                }
                (_, time) => format!(
                    "the present version of `{name}` was deployed {}; before then, only the statements that this \
                     module changes are compared",
                    time.map_or_else(|| "after this range".to_owned(), |time| format!("at {time}"))
                ),
            });
        }
        if coverage.lacks_rejected {
            doubts.push("rejected records are journalled only while a deployed statement reads `Rejected`".into());
        }
        let modules = rehearsal.trial().into_iter().flat_map(|trial| trial.engine().modules());
        for statement in modules.filter(|module| module.name == *name).flat_map(|module| module.statements) {
            let line = statement.line;
            doubts.extend(statement.suspended.map(|why| format!("the statement on line {line} was suspended: {why}")));
        }
        doubts.into_iter().chain(rehearsal.notes.iter().cloned()).collect()
    }
}

/// The times of the events that an entry brings.
pub(super) fn events_in(entry: &Entry) -> &[i64] {
    if let Entry::Events { rows, .. } = entry { &rows.times } else { &[] }
}

pub(super) fn unreadable(error: std::io::Error) -> String {
    format!("the journal cannot be read: {error}")
}

pub(super) fn refused(error: Error) -> String {
    format!("the journal holds a change that is now refused: {error}")
}

//! The engine thread's side of a source: turns its reports into entries, and keeps its health.

use std::collections::BTreeSet;

use espial_connectors::records::{Decoded, Reject};
use espial_connectors::source::{Orders, Outlet, Report};
use espial_connectors::time;
use serde_json::{Value, json};
use tokio::sync::watch;

use super::core::Core;
use super::counts::{Counts, Topic};
use super::{Link, Refusal};
use crate::runtime::config::{SourceSettings, Span};
use crate::runtime::entry::{Entry, Origin, RejectedRecord, Rows, Timing};
use crate::runtime::order::{CROWDED, LEAP, Tally};

/// The name under which `POST /v1/events` is counted. No source can have it.
const API: &str = "";

pub(super) struct Attached {
    pub id: u64,
    pub settings: SourceSettings,
    pub orders: watch::Sender<Orders>,
    link: Link,
    behind: Option<u64>,
    pub counts: Counts,
}

impl Core {
    /// Lets a source that is about to start hold the clock.
    pub fn expect(&mut self, name: &str, settings: &SourceSettings) {
        match settings.is_table() {
            true => self.pacer.forget(name),
            false => self.pacer.expect(name, settings.event_time(), settings.is_replayable(), time::now()),
        }
    }

    pub fn orders_for(&self, settings: &SourceSettings) -> Result<Orders, Refusal> {
        let (engine, name) = (self.machine().engine(), settings.stream());
        let schema = if settings.is_table() { engine.table_schema(name) } else { engine.schema(name) };
        let schema = schema.map_err(|error| Refusal::Invalid(crate::runtime::rules::explain(&error)))?;
        Ok(Orders {
            decoding: settings.decoding(schema).map_err(Refusal::Invalid)?,
            paused: BTreeSet::new(),
            stop: false,
        })
    }

    /// Registers a source in place of any of the same name, whose further reports are ignored.
    pub fn attach(&mut self, name: &str, settings: SourceSettings, origin: Origin) -> Result<Outlet, Refusal> {
        let (orders, receiver) = watch::channel(self.orders_for(&settings)?);
        self.tell_to_stop(name);
        self.expect(name, &settings);
        if self.machine().state().sources.get(name) != Some(&origin) {
            self.store.record(Entry::Source { name: name.to_owned(), origin: Some(origin) });
        }
        self.last_source_id += 1;
        let (id, link) = (self.last_source_id, Link::Connecting);
        let attached = Attached { id, settings, orders, link, behind: None, counts: Counts::default() };
        self.attached.insert(name.to_owned(), attached);
        Ok(Outlet { id, name: name.into(), reports: self.reports.clone(), orders: receiver })
    }

    pub fn tell_to_stop(&self, name: &str) {
        if let Some(attached) = self.attached.get(name) {
            attached.orders.send_modify(|orders| orders.stop = true);
        }
    }

    /// Forgets a source, and how far it had come.
    pub fn detach(&mut self, name: &str) {
        self.tell_to_stop(name);
        self.attached.remove(name);
        self.pacer.forget(name);
        self.store.record(Entry::Source { name: name.to_owned(), origin: None });
    }

    /// Gives each source its type as it is now. One whose type has gone goes on, and its events are dropped aloud.
    pub fn refresh_decodings(&self) {
        for (name, attached) in &self.attached {
            match self.orders_for(&attached.settings) {
                Ok(fresh) => attached.orders.send_modify(|orders| orders.decoding = fresh.decoding),
                Err(refusal) => tracing::warn!("source `{name}` no longer fits the rules: {refusal}"),
            }
        }
    }

    pub fn pause_leaders(&mut self) {
        let (machine, wall) = (self.store.machine(), time::now());
        for (name, attached) in &self.attached {
            let limit = if attached.orders.borrow().paused.is_empty() { CROWDED } else { CROWDED / 2 };
            let paused = self.pacer.pause(name, machine.buffer().bytes() > limit, machine, wall);
            attached.orders.send_if_modified(|orders| std::mem::replace(&mut orders.paused, paused) != orders.paused);
        }
    }

    /// Takes events that came through the API.
    pub fn accept(&mut self, stream: String, decoded: Decoded) {
        let Decoded { batch, mut times, .. } = decoded;
        self.advance(false);
        times.fill(self.pacer.present(time::now()));
        let (source, lane) = (API.to_owned(), String::new());
        self.store.record(Entry::Events { source, lane, stream, rows: Rows { batch, times }, timing: None });
    }

    pub fn take_report(&mut self, id: u64, report: Report, wall: i64) {
        let Some((name, attached)) = self.attached.iter_mut().find(|(_, attached)| attached.id == id) else { return };
        let source = name.clone();
        match report {
            Report::Up { lanes, marks } => {
                self.pacer.up(&source, lanes.iter().map(|(lane, _)| lane.as_str()), wall);
                let offsets: Vec<_> = lanes.into_iter().chain(marks.into_iter().map(|mark| (mark, 0))).collect();
                if !offsets.is_empty() {
                    self.store.record(Entry::Offsets { source: source.clone(), offsets });
                }
                if !matches!(std::mem::replace(&mut attached.link, Link::Up), Link::Up) {
                    tracing::info!("source `{source}` is up");
                    self.report_status(source, None);
                }
            }
            Report::Down { reason } => {
                let before = std::mem::replace(&mut attached.link, Link::Down { reason: reason.clone() });
                self.pacer.down(&source, wall);
                if !matches!(before, Link::Down { .. }) {
                    tracing::warn!("source `{source}` is down: {reason}");
                    self.report_status(source, Some(reason));
                }
            }
            Report::Behind { records } => attached.behind = Some(records),
            Report::Ends { .. } => {}
            Report::Events { lane, decoded, offset, progress } => {
                self.note_records(&source, &lane, &decoded, wall);
                let Decoded { batch, mut times, rejects, .. } = decoded;
                self.pacer.events(&source, &lane, &mut times, progress, wall);
                if let Some(offset) = offset.filter(|_| !times.is_empty() || !rejects.is_empty()) {
                    self.store.record(Entry::Offsets { source: source.clone(), offsets: vec![(lane.clone(), offset)] });
                }
                if !times.is_empty() {
                    self.record_events(&source, &lane, Rows { batch, times }, wall);
                }
                self.report_rejected(&source, &lane, &rejects, wall);
            }
            Report::Marked { marks, report } => {
                self.store.record(Entry::Offsets { source, offsets: marks });
                self.take_report(id, *report, wall);
            }
            Report::Receipt(receipt) => self.receipts.push(receipt),
            Report::Table(decoded) => self.fill_table(&source, decoded, wall),
            Report::KernelDrops(datagrams) => attached.counts.note_drops(&source, datagrams, wall),
            Report::Refused(reason) => attached.counts.note_refusal(&source, &reason, wall),
            Report::Warning(warning) => attached.counts.warn(&source, warning),
        }
    }

    pub fn note_records(&mut self, source: &str, lane: &str, decoded: &Decoded, wall: i64) {
        if let Some(Attached { counts, settings, .. }) = self.attached.get_mut(source) {
            counts.note_records(source, settings, lane, decoded, wall);
        }
    }

    fn record_events(&mut self, source: &str, lane: &str, rows: Rows, wall: i64) {
        let (settings, before) = (&self.attached[source].settings, self.tally(source));
        let timing = settings.event_time();
        let timing = timing.map(|it| Timing { lateness: it.lateness, drop_late: it.drop_late, horizon: wall + LEAP });
        let stream = settings.stream().to_owned();
        self.store.record(Entry::Events { source: source.to_owned(), lane: lane.to_owned(), stream, rows, timing });
        self.warn_of_times(source, before, wall);
    }

    /// Only what a statement reads is journalled.
    pub fn report_rejected(&mut self, source: &str, lane: &str, rejects: &[Reject], wall: i64) {
        if rejects.is_empty() || !self.machine().reads_rejected() {
            return;
        }
        let settings = &self.attached[source].settings;
        let (stream, part) = (settings.stream().to_owned(), (!lane.is_empty()).then(|| lane.to_owned()));
        let has_positions = part.is_some() || settings.is_table();
        let placed = |it: RejectedRecord| RejectedRecord {
            part: part.clone(),
            position: it.position.filter(|_| has_positions),
            ..it
        };
        let records = rejects.iter().map(RejectedRecord::of).map(placed).collect();
        let (source, lane, time) = (source.to_owned(), lane.to_owned(), Some(self.pacer.present(wall)));
        self.store.record(Entry::Rejected { source, lane, stream, records, time });
    }

    fn report_status(&mut self, source: String, reason: Option<String>) {
        self.advance(true);
        self.store.record(Entry::Status { source, up: reason.is_none(), reason });
    }

    fn tally(&self, source: &str) -> Tally {
        self.machine().state().intakes.get(source).map(|intake| intake.tally).unwrap_or_default()
    }

    fn warn_of_times(&mut self, source: &str, before: Tally, wall: i64) {
        let Tally { late, ahead, lateness_needed, .. } = self.tally(source);
        if (late, ahead) != (before.late, before.ahead)
            && self.attached.get_mut(source).is_some_and(|it| it.counts.may_warn(Topic::Times, wall))
        {
            let needed = Span(lateness_needed);
            tracing::warn!(
                "source `{source}` has had {late} events late, by up to {needed}, and {ahead} dated far ahead"
            );
        }
    }

    pub fn is_connecting(&self, only: Option<&str>) -> bool {
        let mut asked = self.attached.iter().filter(|(name, _)| only.is_none_or(|only| only == *name));
        asked.any(|(_, attached)| matches!(attached.link, Link::Connecting))
    }

    /// `failure` is why the source could not be started, if it could not.
    pub fn health(&self, name: &str, failure: Option<String>) -> Value {
        let attached = self.attached.get(name);
        let link = failure.map(|reason| Link::Down { reason }).or(attached.map(|attached| attached.link.clone()));
        let (mut health, tally) = (json!(link.unwrap_or_default()), self.tally(name));
        let received = tally.received + attached.map_or(0, |attached| attached.counts.rows_loaded);
        let offsets = self.machine().state().intakes.get(name).into_iter().flat_map(|intake| &intake.offsets);
        for (key, value) in [
            ("received", received.into()),
            ("sent", (received - tally.dropped).into()),
            ("behind", attached.and_then(|attached| attached.behind).into()),
            ("late", tally.late.into()),
            ("dropped", tally.dropped.into()),
            ("ahead", tally.ahead.into()),
            (
                "offsets",
                offsets.filter(|(lane, _)| lane.contains('/')).map(|(lane, offset)| (lane.clone(), *offset)).collect(),
            ),
        ] {
            health[key] = value;
        }
        match attached {
            Some(attached) => attached.counts.describe(Some(&attached.settings), &mut health),
            None => Counts::default().describe(None, &mut health),
        }
        health
    }
}

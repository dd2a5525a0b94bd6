//! The engine, the events that wait for it, and what is registered. The same entries always give the same alerts.

mod rehearsal;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch, StringArray};
pub(super) use rehearsal::{Candidate, Rehearsal};
use serde::{Deserialize, Serialize};

use super::alert::{self, Emit};
use super::entry::{Change, Entry, Mark, Origin, RejectedRecord, Rows, Timing};
use super::order::{Admission, Buffer, Chunk, LEAP, Lane, Tally};
use crate::engine::{Deployment, Engine, Error, Export, Input, Kind, Results};

/// Bounds the alerts that one advance can pile up.
const LONGEST_STEP: i64 = 10 * 60_000;
const LONGEST_PRELUDE: usize = 10_000;

pub(super) struct Machine {
    engine: Engine,
    state: State,
    reads_late: bool,
    reads_status: bool,
    reads_rejected: bool,
    suspensions: usize,
}

/// With the engine's snapshot, this is the format of a checkpoint.
#[derive(Serialize, Deserialize)]
pub(super) struct State {
    buffer: Buffer,
    pub intakes: BTreeMap<String, Intake>,
    pub sources: BTreeMap<String, Origin>,
    /// With each sink, the last alert from before it was added.
    pub sinks: BTreeMap<String, (Origin, u64)>,
    pub modules: BTreeSet<String>,
    pub rule_files: BTreeMap<String, String>,
    pub state_cap: Option<u64>,
    pub mark: Option<Mark>,
    pub last_alert: u64,
    /// Until the engine has seen an event: the changes with which to build it again at the time of the first.
    prelude: Option<Vec<Change>>,
    has_dated_events: bool,
    was_started: bool,
}

/// How far a source has come.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Intake {
    pub lanes: BTreeMap<String, Lane>,
    pub offsets: BTreeMap<String, i64>,
    pub tally: Tally,
}

pub(super) enum Outcome {
    Done,
    Deployed(Deployment),
    Rows(RecordBatch),
    /// The rows that a table refused, since an earlier one has their key.
    Filled(Vec<usize>),
}

impl Machine {
    pub fn new(time: i64) -> Machine {
        let state = State {
            buffer: Buffer::default(),
            intakes: BTreeMap::new(),
            sources: BTreeMap::new(),
            sinks: BTreeMap::new(),
            modules: BTreeSet::new(),
            rule_files: BTreeMap::new(),
            state_cap: None,
            mark: None,
            last_alert: 0,
            prelude: Some(Vec::new()),
            has_dated_events: false,
            was_started: false,
        };
        Machine {
            engine: Engine::new(time),
            state,
            reads_late: false,
            reads_status: false,
            reads_rejected: false,
            suspensions: 0,
        }
    }

    pub fn snapshot(&self) -> Vec<u8> {
        let mut bytes = postcard::to_stdvec(&self.state).expect("the state can be written to memory");
        bytes.extend(self.engine.snapshot());
        bytes
    }

    pub fn restore(snapshot: &[u8]) -> Result<Machine, String> {
        let (state, engine) = postcard::take_from_bytes(snapshot).map_err(|error| error.to_string())?;
        let engine = Engine::restore(engine).map_err(|error| error.to_string())?;
        let mut machine =
            Machine { engine, state, reads_late: false, reads_status: false, reads_rejected: false, suspensions: 0 };
        machine.note_readers();
        Ok(machine)
    }

    pub fn engine(&self) -> &Engine {
        &self.engine
    }

    pub fn state(&self) -> &State {
        &self.state
    }

    pub fn buffer(&self) -> &Buffer {
        &self.state.buffer
    }

    /// The statements suspended since this machine was made or restored.
    pub fn suspensions(&self) -> usize {
        self.suspensions
    }

    /// Whether an entry of rejected records would reach a statement.
    pub fn reads_rejected(&self) -> bool {
        self.reads_rejected
    }

    pub fn lane(&self, source: &str, lane: &str) -> Option<&Lane> {
        self.state.intakes.get(source)?.lanes.get(lane)
    }

    /// Whether dated events have come, and the clock is about to start afresh at the first of them.
    pub fn awaits_start(&self) -> bool {
        self.state.prelude.is_some() && self.state.has_dated_events
    }

    /// Whether the clock can still start afresh, and no dated event has come to say where.
    pub fn is_fresh(&self) -> bool {
        self.state.prelude.is_some() && !self.state.has_dated_events
    }

    pub fn wants_start(&self) -> bool {
        self.is_fresh() && !self.state.was_started
    }

    /// Advancing to a time before this does nothing that can be seen.
    pub fn next_due(&self) -> Option<i64> {
        if self.awaits_start() {
            return self.state.buffer.first_dated_time();
        }
        let deadline = self.engine.next_deadline().map(|time| time.max(self.engine.now()));
        deadline.into_iter().chain(self.state.buffer.first_time()).min()
    }

    /// How far to advance at once on the way to `target`.
    pub fn step_towards(&self, target: i64) -> i64 {
        self.next_due().map_or(target, |due| target.min(due.saturating_add(LONGEST_STEP)))
    }

    /// An error is a refused change, which has changed nothing.
    pub fn apply(&mut self, entry: Entry, emit: Emit<'_>) -> Result<Outcome, Error> {
        let mut outcome = Outcome::Done;
        match entry {
            Entry::Events { source, lane, stream, rows, timing } => self.admit(source, lane, &stream, rows, timing),
            Entry::Offsets { source, offsets } => self.state.intakes.entry(source).or_default().offsets.extend(offsets),
            Entry::Settle { source, lane, horizon } => self.in_lane(source, lane, |lane, to| lane.settle(horizon, to)),
            Entry::Advance(mark) => self.advance(mark, emit),
            Entry::Change(change) => outcome = self.change(change)?,
            Entry::RuleFile { module, text: Some(text) } => drop(self.state.rule_files.insert(module, text)),
            Entry::RuleFile { module, text: None } => drop(self.state.rule_files.remove(&module)),
            Entry::Source { name, origin: Some(origin) } => drop(self.state.sources.insert(name, origin)),
            Entry::Source { name, origin: None } => self.remove_source(&name),
            Entry::Sink { name, origin: Some(origin) } => {
                let since = self.state.sinks.get(&name).map_or(self.state.last_alert, |(_, since)| *since);
                self.state.sinks.insert(name, (origin, since));
            }
            Entry::Sink { name, origin: None } => drop(self.state.sinks.remove(&name)),
            Entry::Status { source, up, reason } => self.report_status(&source, up, reason.as_deref()),
            Entry::Start(time) => self.start(time),
            Entry::SkipAlerts(last) => self.state.last_alert = last,
            Entry::Rejected { source, lane, stream, records, time } => {
                let time = time.or_else(|| self.lane(&source, &lane)?.newest());
                self.admit_rejected(&source, &stream, &records, time);
            }
        }
        alert::emit_all(&self.engine.take_results(), &mut self.state.last_alert, emit);
        for it in self.engine.take_suspensions() {
            self.suspensions += 1;
            let time = alert::Rfc3339(it.time);
            tracing::error!("suspended `{}` in module `{}` at {time}: {}", it.statement, it.module, it.reason);
        }
        Ok(outcome)
    }

    fn admit(&mut self, source: String, lane: String, stream: &str, rows: Rows, timing: Option<Timing>) {
        self.state.intakes.entry(source.clone()).or_default().tally.received += rows.times.len() as u64;
        match timing {
            Some(timing) => {
                self.state.has_dated_events |= !rows.times.is_empty();
                self.in_lane(source, lane, |lane, to| lane.admit(stream, rows, timing, to));
            }
            None => self.state.buffer.add(stream, rows, false),
        }
    }

    fn in_lane(&mut self, source: String, lane: String, judge: impl FnOnce(&mut Lane, &mut Admission<'_>)) {
        let intake = self.state.intakes.entry(source.clone()).or_default();
        let mut admission = Admission {
            buffer: &mut self.state.buffer,
            tally: &mut intake.tally,
            clock: self.state.prelude.is_none().then(|| self.engine.now()),
            wall: self.state.mark.filter(|_| self.state.sources.contains_key(&source)).map(|mark| mark.wall),
            late: self.reads_late.then(Vec::new),
        };
        judge(intake.lanes.entry(lane).or_default(), &mut admission);
        let Some(mut late) = admission.late.filter(|late| !late.is_empty()) else { return };
        late.sort_by_key(|event| event.time);
        let batch = self.built_in(
            "Late",
            vec![
                Arc::new(StringArray::from_iter_values(late.iter().map(|event| &event.stream))),
                Arc::new(StringArray::from_iter_values(late.iter().map(|_| &source))),
                Arc::new(Int64Array::from_iter_values(late.iter().map(|event| event.ts))),
                Arc::new(Int64Array::from_iter_values(late.iter().map(|event| event.behind))),
                Arc::new(StringArray::from_iter_values(late.iter().map(|event| &event.json))),
            ],
        );
        self.state.buffer.add("Late", Rows { batch, times: late.iter().map(|event| event.time).collect() }, true);
    }

    /// Without a time, they wait for the clock to start.
    fn admit_rejected(&mut self, source: &str, stream: &str, records: &[RejectedRecord], time: Option<i64>) {
        let batch = self.built_in(
            "Rejected",
            vec![
                Arc::new(StringArray::from_iter_values(records.iter().map(|_| source))),
                Arc::new(StringArray::from_iter(records.iter().map(|it| it.part.as_ref()))),
                Arc::new(StringArray::from_iter_values(records.iter().map(|_| stream))),
                Arc::new(Int64Array::from_iter(records.iter().map(|it| it.position))),
                Arc::new(StringArray::from_iter_values(records.iter().map(|it| &it.reason))),
                Arc::new(StringArray::from_iter(records.iter().map(|it| it.record.as_ref()))),
            ],
        );
        let clock = self.state.prelude.is_none().then(|| self.engine.now());
        let times = vec![time.max(clock).unwrap_or(self.engine.now()); records.len()];
        let is_live = self.state.sources.contains_key(source);
        self.state.buffer.add("Rejected", Rows { batch, times }, time.is_some() && !is_live);
    }

    fn built_in(&self, stream: &str, columns: Vec<ArrayRef>) -> RecordBatch {
        let schema = self.engine.schema(stream).expect("the stream is built in");
        RecordBatch::try_new(schema, columns).expect("the columns are the built-in stream's")
    }

    /// Goes round the buffer, since a source that is down holds the clock.
    fn report_status(&mut self, source: &str, up: bool, reason: Option<&str>) {
        if self.reads_status {
            let values = [Some(source), Some(if up { "up" } else { "down" }), reason];
            let columns = values.map(|value| Arc::new(StringArray::from(vec![value])) as ArrayRef);
            let batch = self.built_in("SourceStatus", columns.into());
            self.engine.push("SourceStatus", &batch, &[self.engine.now()]).expect("the batch has the stream's schema");
        }
    }

    fn remove_source(&mut self, name: &str) {
        let lanes = self.state.intakes.get(name).map(|intake| Vec::from_iter(intake.lanes.keys().cloned()));
        let horizon = self.state.mark.map_or(i64::MAX, |mark| mark.wall + LEAP);
        for lane in lanes.unwrap_or_default() {
            self.in_lane(name.to_owned(), lane, |lane, to| lane.settle(horizon, to));
        }
        self.state.intakes.remove(name);
        self.state.sources.remove(name);
        self.state.has_dated_events = self.state.intakes.values().any(|intake| !intake.lanes.is_empty());
    }

    fn change(&mut self, change: Change) -> Result<Outcome, Error> {
        let outcome = change_engine(&mut self.engine, &change)?;
        match &change {
            Change::StateCap(bytes) => self.state.state_cap = Some(*bytes),
            Change::Deploy { module, .. } | Change::Warm { module, .. } => {
                self.state.modules.insert(module.clone());
            }
            Change::Undeploy { module } => drop(self.state.modules.remove(module)),
            Change::Assume { modules, .. } => {
                self.state.modules = modules.iter().map(|(name, _)| name.clone()).collect()
            }
            Change::Execute { .. } => {}
            Change::Fill { table, .. } => {
                // A table that is reloaded often must not pile up there.
                if let Some(prelude) = &mut self.state.prelude {
                    let fills = prelude.iter().rev().take_while(|it| matches!(it, Change::Fill { .. })).count();
                    let is_replaced = |it: &mut Change| matches!(it, Change::Fill { table: same, .. } if same == table);
                    prelude.extract_if(prelude.len() - fills.., is_replaced).for_each(drop);
                }
            }
        }
        self.note_readers();
        self.state.prelude.take_if(|prelude| prelude.len() >= LONGEST_PRELUDE);
        if let Some(prelude) = &mut self.state.prelude {
            prelude.push(change);
        }
        Ok(outcome)
    }

    pub fn take_exports(&mut self) -> Vec<Export> {
        self.engine.take_exports()
    }

    /// Runs a query that changes nothing, and so needs no entry.
    pub fn select(&mut self, epl: &str) -> Result<RecordBatch, Error> {
        self.engine.query(epl)
    }

    fn note_readers(&mut self) {
        let read = self.engine.outside_streams();
        self.reads_late = read.iter().any(|stream| stream == "Late");
        self.reads_status = read.iter().any(|stream| stream == "SourceStatus");
        self.reads_rejected = read.iter().any(|stream| stream == "Rejected");
    }

    fn advance(&mut self, mark: Mark, emit: Emit<'_>) {
        self.state.mark = Some(mark);
        if self.awaits_start() {
            match self.state.buffer.first_dated_time() {
                Some(first) if self.state.was_started && first >= self.engine.now() => self.state.prelude = None,
                Some(first) if first <= mark.time => self.start_at(first),
                _ => return,
            }
        }
        let mut chunks = self.state.buffer.release(mark.time);
        if !chunks.is_empty() {
            self.state.prelude = None;
        }
        if self.engine.share().is_some_and(|share| share.stage.is_none()) {
            chunks.into_iter().for_each(|chunk| alert::emit_all(&[as_alerts(chunk)], &mut self.state.last_alert, emit));
        } else if self.push(&chunks).is_err() {
            // A type was changed or removed while its events waited. The other events must not go with them.
            chunks.retain(|Chunk { stream, rows, .. }| {
                // With an empty order, the columns are checked and no row is taken.
                let fits = self.engine.push_merged(&[Input { stream, batch: &rows.batch, times: &rows.times }], &[]);
                fits.inspect_err(|error| tracing::warn!("dropped {} {stream} events: {error}", rows.times.len()))
                    .is_ok()
            });
            if let Err(error) = self.push(&chunks) {
                tracing::error!("dropped events that the engine refused: {error}");
            }
        }
        if mark.time >= self.engine.now() {
            self.engine.advance(mark.time);
        }
    }

    fn start(&mut self, time: i64) {
        self.state.was_started = true;
        if time < self.engine.now() {
            self.rebuild_at(time);
        }
    }

    fn start_at(&mut self, time: i64) {
        self.rebuild_at(time);
        self.state.prelude = None;
        self.state.buffer.redate_arrivals(time);
    }

    /// An engine's clock cannot go back, so one that has seen no event is replaced.
    fn rebuild_at(&mut self, time: i64) {
        let Some(prelude) = &self.state.prelude else { return };
        self.engine = Engine::new(time);
        for change in prelude {
            if let Err(error) = change_engine(&mut self.engine, change) {
                tracing::error!("a change was refused when the clock started: {error}");
            }
        }
        // What the changes emit was emitted when they were first made.
        self.engine.take_results();
        self.engine.take_exports();
    }

    fn push(&mut self, chunks: &[Chunk]) -> Result<(), Error> {
        match chunks {
            [] => Ok(()),
            [Chunk { stream, rows, .. }] => self.engine.push(stream, &rows.batch, &rows.times),
            _ => {
                let mut inputs = Vec::new();
                let mut order = Vec::new();
                for (index, Chunk { stream, rows, .. }) in (0u32..).zip(chunks) {
                    inputs.push(Input { stream, batch: &rows.batch, times: &rows.times });
                    order.extend(rows.times.iter().map(|time| (*time, index)));
                }
                order.sort();
                self.engine.push_merged(&inputs, &Vec::from_iter(order.iter().map(|(_, index)| *index)))
            }
        }
    }
}

/// A cluster's node passes on the events that it receives, as alerts that are named for their type.
fn as_alerts(Chunk { stream, rows: Rows { batch, times }, .. }: Chunk) -> Results {
    let (statements, kinds) = (vec![stream.into(); times.len()], vec![Kind::Insert; times.len()]);
    Results { rows: batch, statements, kinds, sequence: (0..times.len() as u64).collect(), times }
}

fn change_engine(engine: &mut Engine, change: &Change) -> Result<Outcome, Error> {
    match change {
        Change::Deploy { module, epl } => engine.deploy(module, epl).map(Outcome::Deployed),
        Change::Warm { module, epl, state } => engine.deploy_warm(module, epl, state).map(Outcome::Deployed),
        Change::Undeploy { module } => engine.undeploy(module).map(|()| Outcome::Done),
        Change::Assume { modules, share } => engine.assume(modules, share.clone()).map(|()| Outcome::Done),
        Change::Execute { epl } => engine.query(epl).map(Outcome::Rows),
        Change::Fill { table, rows } => engine.fill_table(table, rows).map(Outcome::Filled),
        Change::StateCap(bytes) => {
            engine.set_state_cap(usize::try_from(*bytes).unwrap_or(usize::MAX));
            Ok(Outcome::Done)
        }
    }
}

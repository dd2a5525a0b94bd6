//! A partition's machines, one for each stage that has statements, and what they have done since the last commit.

use std::collections::BTreeMap;

use espial_connectors::kafka::LARGEST_RECORD;
use serde_bytes::ByteBuf;

use super::clock::AT_ONCE;
use super::registry::Registry;
use super::snapshots::Snapshots;
use crate::engine::{Error, Export, Share, Stage};
use crate::runtime::COMMIT_BYTES;
use crate::runtime::alert::Alert;
use crate::runtime::entry::{Change, Entry, Mark};
use crate::runtime::live::Tables;
use crate::runtime::machine::Machine;

pub(super) struct Engines {
    machines: BTreeMap<Stage, Machine>,
    pub snapshots: Snapshots,
    /// None if the next commit takes a snapshot.
    entries: Option<Vec<u8>>,
    /// The advances since each machine's last entry, of which only the last needs keeping.
    marks: BTreeMap<Stage, Mark>,
    /// Each alert's statement, and its JSON without an id.
    pub alerts: Vec<(String, Vec<u8>)>,
    pub exports: Vec<Vec<Export>>,
    output_bytes: usize,
    filled: Tables,
    /// Whether any partition has an engine that waits for this one's clock.
    pub has_later_stages: bool,
}

impl Engines {
    pub fn restore(snapshots: Snapshots) -> Result<Engines, String> {
        let damaged = |error: postcard::Error| format!("its stored state cannot be read: {error}");
        let mut machines = BTreeMap::new();
        if let Some(snapshot) = snapshots.snapshot()? {
            for (stage, bytes) in postcard::from_bytes::<Vec<(Stage, &[u8])>>(&snapshot).map_err(damaged)? {
                machines.insert(stage, Machine::restore(bytes)?);
            }
        }
        let mut replay = |stage: Stage, entry: Entry| match machines.get_mut(&stage) {
            Some(machine) => replay(machine, entry).map_err(|error| format!("a stored entry is now refused: {error}")),
            None => Err("its stored entries are for an engine that its snapshot lacks".to_owned()),
        };
        for entries in snapshots.entries() {
            let mut rest = &entries?[..];
            while !rest.is_empty() {
                let (stage, entry);
                ((stage, entry), rest) = postcard::take_from_bytes(rest).map_err(damaged)?;
                replay(stage, entry)?;
            }
        }
        snapshots.pointer.marks.iter().try_for_each(|(stage, mark)| replay(*stage, Entry::Advance(*mark)))?;
        let (marks, alerts, exports, output_bytes, filled, has_later_stages) = Default::default();
        Ok(Engines {
            machines,
            snapshots,
            entries: None,
            marks,
            alerts,
            exports,
            output_bytes,
            filled,
            has_later_stages,
        })
    }

    pub fn get(&self, stage: Stage) -> Option<&Machine> {
        self.machines.get(&stage)
    }

    /// There is always one, once modules have been assumed.
    pub fn sourced(&self) -> &Machine {
        &self.machines[&Stage::Sourced]
    }

    pub fn all(&self) -> impl Iterator<Item = &Machine> {
        self.machines.values()
    }

    /// Brings the machines in line with the registry. One for a later stage starts at `time`.
    pub fn assume(&mut self, registry: &Registry, state_cap: u64, is_first: bool, time: i64) -> Result<(), Error> {
        self.assume_in(Stage::Sourced, registry, state_cap, registry.created)?;
        let used = self.sourced().engine().stages();
        self.has_later_stages = used.last() > Some(&Stage::Sourced);
        for (stage, is_here) in [(Stage::Rekeyed, true), (Stage::Global, is_first)] {
            if is_here && used.contains(&stage) {
                self.assume_in(stage, registry, state_cap, time)?;
            } else if self.machines.remove(&stage).is_some() {
                self.entries = None;
            }
        }
        Ok(())
    }

    fn assume_in(&mut self, stage: Stage, registry: &Registry, state_cap: u64, time: i64) -> Result<(), Error> {
        let (machine, keys) = (self.machines.entry(stage).or_insert_with(|| Machine::new(time)), registry.keys());
        let (engine, has_cap) = (machine.engine(), machine.state().state_cap == Some(state_cap));
        if !engine.has_assumed(&registry.modules, &keys) {
            (self.entries, self.filled) = (None, Tables::new());
            let (modules, share) = (registry.modules.clone(), Share { keys, stage: Some(stage) });
            self.apply(stage, Entry::Change(Change::Assume { modules, share }))?;
        }
        if has_cap { Ok(()) } else { self.apply(stage, Entry::Change(Change::StateCap(state_cap))) }
    }

    /// Fills the tables that have changed. An error names one that is not to be had yet.
    pub fn fill(&mut self, tables: &Tables) -> Result<(), String> {
        let names = self.sourced().engine().share().map(|share| share.keys.tables.clone()).unwrap_or_default();
        for table in names {
            let rows = match tables.get(&table) {
                Some(rows) => rows,
                None if self.sourced().engine().is_used(&table) => {
                    return Err(format!("the table `{table}` has not been read yet"));
                }
                None => continue,
            };
            if self.filled.get(&table).is_some_and(|filled| std::sync::Arc::ptr_eq(filled, rows)) {
                continue;
            }
            self.entries = None;
            for stage in Vec::from_iter(self.machines.keys().copied()) {
                let fill = Change::Fill { table: table.clone(), rows: (**rows).clone() };
                self.apply(stage, Entry::Change(fill)).map_err(|error| error.to_string())?;
            }
            self.filled.insert(table, rows.clone());
        }
        Ok(())
    }

    /// For the entries that cannot be refused, which are all but changes.
    pub fn record(&mut self, stage: Stage, entry: Entry) {
        assert!(self.apply(stage, entry).is_ok(), "only a change can be refused");
    }

    fn apply(&mut self, stage: Stage, entry: Entry) -> Result<(), Error> {
        if !self.machines.contains_key(&stage) {
            return Ok(());
        }
        self.note(stage, &entry);
        let machine = self.machines.get_mut(&stage).expect("it was just found");
        let applied = machine.apply(entry, &mut |alert| {
            let json = sendable(alert);
            self.output_bytes += json.len();
            self.alerts.push((alert.statement.to_owned(), json));
        });
        let exports = machine.take_exports();
        self.output_bytes += exports.iter().map(|export| export.rows.get_array_memory_size()).sum::<usize>();
        self.exports.extend((!exports.is_empty()).then_some(exports));
        applied.map(drop).inspect_err(|_| self.entries = None)
    }

    fn note(&mut self, stage: Stage, entry: &Entry) {
        let Some(entries) = &mut self.entries else { return };
        let mut write = |entry: &Entry| postcard::to_io(&(stage, entry), &mut *entries).map(drop);
        let written = match (entry, self.marks.remove(&stage)) {
            (Entry::Advance(mark), before) => {
                self.marks.insert(stage, *mark);
                before.filter(|before| before.time > mark.time).map_or(Ok(()), |it| write(&Entry::Advance(it)))
            }
            (_, before) => before.map_or(Ok(()), |it| write(&Entry::Advance(it))).and_then(|()| write(entry)),
        };
        if written.is_err() || entries.len() > self.snapshots.room() {
            self.entries = None;
        }
    }

    /// Gives a machine that has had no dated event the cluster's time, so that its timers count from there.
    pub fn start(&mut self, stage: Stage, time: i64) {
        if let Some(machine) = self.machines.get(&stage).filter(|machine| time > AT_ONCE && machine.wants_start()) {
            let first = machine.buffer().first_time().filter(|first| *first > AT_ONCE);
            self.record(stage, Entry::Start(first.map_or(time, |first| first.min(time))));
        }
    }

    /// Returns how far it came, which is less than `time` if there is much to commit first.
    pub fn advance(&mut self, stage: Stage, time: i64, wall: i64) -> i64 {
        while let Some(machine) = self.machines.get(&stage) {
            let step = machine.step_towards(time);
            self.record(stage, Entry::Advance(Mark { time: step, wall, lead: None }));
            if step == time || self.is_full() {
                return step;
            }
        }
        time
    }

    pub fn is_full(&self) -> bool {
        self.output_bytes >= COMMIT_BYTES
    }

    pub fn want_snapshot(&mut self) {
        self.entries = None;
    }

    /// Stores all that has happened, for the next transaction to point to.
    pub fn store(&mut self) -> Result<(), String> {
        match self.entries.replace(Vec::new()) {
            Some(entries) if entries.is_empty() => {}
            Some(entries) => self.snapshots.write_entries(&entries)?,
            None => {
                let all = Vec::from_iter(self.machines.iter().map(|(stage, it)| (stage, ByteBuf::from(it.snapshot()))));
                self.snapshots.write_snapshot(&postcard::to_stdvec(&all).map_err(|error| error.to_string())?)?;
                self.marks.clear();
            }
        }
        (self.snapshots.pointer.marks, self.output_bytes) = (self.marks.clone(), 0);
        Ok(())
    }
}

/// What the entry emits was committed with it.
fn replay(machine: &mut Machine, entry: Entry) -> Result<(), Error> {
    if let Entry::Advance(mark) = &entry {
        while let Some(time) = Some(machine.step_towards(mark.time)).filter(|step| *step < mark.time) {
            machine.apply(Entry::Advance(Mark { time, ..*mark }), &mut |_| {})?;
            machine.take_exports();
        }
    }
    machine.apply(entry, &mut |_| {})?;
    machine.take_exports();
    Ok(())
}

/// An alert that no record can hold is sent without its event, so that it still wakes someone.
fn sendable(alert: &Alert<'_>) -> Vec<u8> {
    let mut json = alert.json_without_id();
    if json.len() > LARGEST_RECORD {
        let cause = format!("the event is over {} MiB, and is left out", LARGEST_RECORD >> 20);
        tracing::error!("an alert of `{}`: {cause}", alert.statement);
        json.truncate(json.len() - alert.event().len() - 1);
        json.extend(format!(r#"{{"error":"{cause}"}}}}"#).bytes());
    }
    json
}

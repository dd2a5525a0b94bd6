//! Plays the journal on two machines: the *real* one, which does all that the server did, and the *trial*, in which a
//! candidate takes the place of one module.
//!
//! The trial is forked from the real machine as soon as the candidate compiles there, and again wherever the module's
//! present version was deployed. So from that deployment on, a statement that the candidate leaves alone has the very
//! state that it really had.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions};
use arrow::compute::cast;
use arrow::datatypes::{Field, Schema, SchemaRef};

use super::{Machine, Outcome};
use crate::engine::{Deployment, Engine, Error};
use crate::runtime::alert::Emit;
use crate::runtime::entry::{Change, Entry, Mark};

/// A candidate's timers may be far denser than any that the journal's advances were cut for.
const LONGEST_STEP: i64 = 10_000;
const MOST_NOTES: usize = 20;

/// A module that is not deployed, or not in this version.
#[derive(Clone)]
pub(in crate::runtime) struct Candidate {
    pub module: String,
    pub epl: String,
}

pub(in crate::runtime) struct Rehearsal {
    real: Machine,
    trial: Option<Machine>,
    candidate: Candidate,
    /// The text at whose deployment the trial is forked again.
    present: Option<Arc<str>>,
    /// The trial sees no event before this time.
    waits_until: Option<i64>,
    /// Whether the rules have changed since the candidate last failed to compile.
    may_fit: bool,
    /// The module's statements in the real machine.
    pub real_names: BTreeSet<String>,
    /// When the present version was last deployed, if that has been played.
    pub deployed_at: Option<i64>,
    /// When some of the candidate's statements last began empty, though there had been events.
    pub began_empty_at: Option<i64>,
    /// What the trial could not be given as the real machine was.
    pub notes: BTreeSet<String>,
}

impl Rehearsal {
    pub fn new(real: Machine, candidate: Candidate, present: Option<Arc<str>>, waits_until: Option<i64>) -> Rehearsal {
        let (trial, real_names, deployed_at, began_empty_at, notes) = Default::default();
        let mut rehearsal = Rehearsal {
            real,
            trial,
            candidate,
            present,
            waits_until,
            may_fit: true,
            real_names,
            deployed_at,
            began_empty_at,
            notes,
        };
        rehearsal.note_names();
        rehearsal
    }

    pub fn real(&self) -> &Machine {
        &self.real
    }

    pub fn trial(&self) -> Option<&Machine> {
        self.trial.as_ref()
    }

    pub fn take_trial(&mut self) -> Option<Engine> {
        self.trial.take().map(|trial| trial.engine)
    }

    /// The time before which nothing more can happen. Until the first event, the clock may still go back.
    pub fn settled_time(&self) -> Option<i64> {
        self.real.state.prelude.is_none().then(|| self.real.engine.now())
    }

    pub fn runs_present_version(&self) -> bool {
        self.real.engine.text_of(&self.candidate.module) == self.present
    }

    /// A shorter advance that must be played before this entry.
    pub fn step_before(&mut self, entry: &Entry) -> Option<Entry> {
        let Entry::Advance(mark) = entry else { return None };
        let started = std::iter::once(&mut self.real).chain(&mut self.trial).map(|it| it.start_by(mark.time));
        if started.filter(|started| *started).count() > 0 {
            self.note_names();
        }
        let has_events = self.settled_time().is_some() || self.real.is_fresh() && self.real.buffer().bytes() > 0;
        let mut start = self.waits_until.filter(|start| has_events && *start <= mark.time);
        if start.take_if(|start| self.real.engine.now() >= *start - 1).is_some() {
            self.waits_until = None;
        }
        let due = std::iter::once(&self.real).chain(&self.trial).filter_map(Machine::next_due).min();
        let time = due.map(|due| due.saturating_add(LONGEST_STEP)).into_iter().chain(start.map(|it| it - 1)).min();
        time.filter(|time| *time < mark.time).map(|time| Entry::Advance(Mark { time, ..*mark }))
    }

    /// Forks the trial, if there is none and it is time. False means that nothing was done.
    pub fn begin(&mut self, emit: Emit<'_>) -> bool {
        let is_due = self.trial.is_none() && self.waits_until.is_none() && std::mem::take(&mut self.may_fit);
        if is_due {
            self.fork(None, emit);
        }
        is_due
    }

    /// An error means that this release refuses what an earlier one took.
    pub fn play(&mut self, entry: Entry, real: Emit<'_>, trial: Emit<'_>) -> Result<(), Error> {
        let module = match &entry {
            Entry::Change(
                Change::Deploy { module, .. } | Change::Warm { module, .. } | Change::Undeploy { module },
            ) => module,
            _ => {
                self.play_in_trial(&entry, trial);
                return self.real.apply(entry, real).map(drop);
            }
        };
        if *module == self.candidate.module {
            self.change_own_module(entry, real, trial)?;
        } else {
            self.trial.take_if(|machine| machine.apply(entry.clone(), trial).is_err());
            self.real.apply(entry, real)?;
        }
        self.may_fit = true;
        self.note_names();
        Ok(())
    }

    fn change_own_module(&mut self, entry: Entry, real: Emit<'_>, trial: Emit<'_>) -> Result<(), Error> {
        let (text, is_warm) = match &entry {
            Entry::Change(Change::Deploy { epl, .. }) => (Some(&**epl), false),
            Entry::Change(Change::Warm { epl, .. }) => (Some(&**epl), true),
            _ => (None, false),
        };
        if text.is_none() || text != self.present.as_deref() {
            return self.real.apply(entry, real).map(drop);
        }
        if self.runs_present_version() && !is_warm {
            let again = Entry::Change(self.deployment(None));
            self.trial.take_if(|machine| machine.apply(again, trial).is_err());
            return self.real.apply(entry, real).map(drop);
        }
        // The new trial has this deployment in its past too.
        let outcome = self.real.apply(entry, &mut |alert| {
            real(alert);
            trial(alert);
        })?;
        let Outcome::Deployed(Deployment { statements, .. }) = outcome else { unreachable!("it was a deployment") };
        // A changed statement that was warm where its namesake began empty would differ for that reason alone.
        let began_empty = statements.into_iter().filter(|it| !it.kept_state && !is_warm).filter_map(|it| it.name);
        let donor = self.take_trial().filter(|_| self.settled_time().is_some());
        self.deployed_at = Some(self.real.engine.now());
        self.fork(donor.map(|donor| (donor, began_empty.collect())), trial);
        Ok(())
    }

    fn deployment(&self, state: Option<Vec<u8>>) -> Change {
        let Candidate { module, epl } = self.candidate.clone();
        match state {
            Some(state) => Change::Warm { module, epl, state },
            None => Change::Deploy { module, epl },
        }
    }

    fn fork(&mut self, donor: Option<(Engine, BTreeSet<String>)>, emit: Emit<'_>) {
        let Candidate { module, epl } = &self.candidate;
        if self.real.engine.dry_run(module, epl).is_err() {
            return;
        }
        let mut trial = Machine::restore(&self.real.snapshot()).expect("a machine can be restored from its snapshot");
        if self.real.engine.text_of(module).as_deref() != Some(epl) {
            let bequest = donor.and_then(|(donor, except)| trial.engine.bequest(module, epl, donor, &except).ok());
            let lacks_past = bequest.as_ref().is_none_or(|it| !it.refused.is_empty());
            let change = self.deployment(bequest.map(|it| it.snapshot));
            let Ok(Outcome::Deployed(deployment)) = trial.apply(Entry::Change(change), emit) else { return };
            if lacks_past && deployment.statements.iter().any(|statement| !statement.kept_state) {
                self.began_empty_at = self.settled_time().or(self.began_empty_at);
            }
        }
        let emptied = Vec::from_iter(trial.engine.tables().into_iter().filter(|it| trial.engine.is_empty_table(it)));
        self.trial = Some(trial);
        self.note_names();
        // A table that is declared anew gets its rows as a server's would from its file.
        for table in emptied {
            if let Some(rows) =
                self.real.select(&format!("select * from `{table}`")).ok().filter(|it| it.num_rows() > 0)
            {
                self.play_in_trial(&Entry::Change(Change::Fill { table, rows }), emit);
            }
        }
    }

    fn note_names(&mut self) {
        let module = &self.candidate.module;
        std::iter::once(&mut self.real).chain(&mut self.trial).for_each(|it| it.engine.blank_namesakes(module));
        self.real_names = self.real.engine.names_in(module);
    }

    fn play_in_trial(&mut self, entry: &Entry, emit: Emit<'_>) {
        let Some(trial) = &mut self.trial else { return };
        let (mut entry, real, notes) = (entry.clone(), &self.real.engine, &mut self.notes);
        let mut note = |text: String| notes.extend((notes.len() < MOST_NOTES).then_some(text));
        let retyped = match &mut entry {
            Entry::Events { stream, rows, .. } => {
                Some((real.schema(stream), trial.engine.schema(stream), &*stream, &mut rows.batch))
            }
            Entry::Change(Change::Fill { table, rows }) => {
                Some((real.table_schema(table), trial.engine.table_schema(table), &*table, rows))
            }
            _ => None,
        };
        match retyped {
            Some((Ok(was), Ok(now), name, batch)) if was != now => *batch = convert(batch, &now, name, &mut note),
            Some((Ok(_), Err(_), name, _)) => {
                note(format!("`{name}` is no longer declared, so its rows were left out"))
            }
            _ => {}
        }
        let is_query = matches!(entry, Entry::Change(Change::Execute { .. }));
        match trial.apply(entry, emit) {
            Err(Error::Compile(cause)) if is_query => note(format!("an on-demand query now fails: {}", cause.message)),
            _ => {}
        }
    }
}

impl Machine {
    /// Starts the clock afresh, if an advance to `time` would.
    fn start_by(&mut self, time: i64) -> bool {
        let first = self.awaits_start().then(|| self.state.buffer.first_dated_time()).flatten();
        first.filter(|first| *first <= time).map(|first| self.start_at(first)).is_some()
    }
}

/// Rows that were stored under another declaration of the type `name`, as far as they fit this one.
fn convert(batch: &RecordBatch, declared: &SchemaRef, name: &str, note: &mut dyn FnMut(String)) -> RecordBatch {
    let (mut fields, mut columns) = (Vec::new(), Vec::new());
    for field in declared.fields() {
        let place = || format!("the field `{}` of `{name}`", field.name());
        let stored = batch.column_by_name(field.name());
        let Some((stored, column)) = stored.and_then(|it| Some((it, cast(it, field.data_type()).ok()?))) else {
            note(format!("the journal has rows without {} in this type, so it is null in them", place()));
            continue;
        };
        if column.logical_null_count() > stored.logical_null_count() {
            note(format!("some values of {} do not fit its new type, and are null", place()));
        }
        fields.push(Field::clone(field).with_nullable(true));
        columns.push(column);
    }
    let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
    RecordBatch::try_new_with_options(Schema::new(fields).into(), columns, &options).expect("each column was cast")
}

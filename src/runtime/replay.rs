//! Plays files through rules in event time.

mod inputs;

use std::path::PathBuf;

use espial_connectors::file::TableFile;
use espial_connectors::records::{Decoded, Decoding, Format, Observations, Reject};
use espial_connectors::syslog::Flagged;
use espial_connectors::time;
use inputs::Opened;
pub(crate) use inputs::{Input, Reading};

use super::alert::Alert;
use super::entry::{Change, Entry, Mark, RejectedRecord, Rows, Timing};
use super::machine::{Machine, Outcome};
use super::order::{Lane, Tally};
use super::rules::{self, RuleFile};
use crate::engine::Deployment;

pub(crate) struct Options {
    pub reading: Reading,
    /// Each table, and its file.
    pub tables: Vec<(String, PathBuf)>,
    pub lateness: i64,
    pub drop_late: bool,
    pub drain: i64,
}

pub(crate) enum Failure {
    /// The command line leaves something open.
    Usage(String),
    Failed(String),
    /// The reader of the alerts has gone, as `head` does.
    Unheard,
}

/// Hears what a replay finds.
pub(crate) trait Audience {
    fn alert(&mut self, alert: &Alert<'_>);
    fn rejected(&mut self, input: &str, reject: &Reject);
    fn warning(&mut self, warning: &str);
    /// The bytes read of all inputs, and their size unless one is a pipe.
    fn progress(&mut self, read: u64, size: Option<u64>);
    /// Called between batches. An error ends the replay.
    fn flush(&mut self) -> Result<(), Failure>;
}

pub(crate) struct Replay {
    machine: Machine,
    pub flagged: Flagged,
    /// Why inputs could not be read to their end.
    pub faults: Vec<String>,
}

impl Replay {
    /// Returns with it what each file deployed, or else every file's error.
    pub fn new(files: &[RuleFile], state_cap: u64) -> Result<(Replay, Vec<Deployment>), Vec<String>> {
        let mut machine = Machine::new(0);
        let mut deployed = Vec::new();
        machine.apply(Entry::Change(Change::StateCap(state_cap)), &mut |_| {}).map_err(|e| vec![e.to_string()])?;
        let failed = rules::until_settled(files, |file| {
            let change = Change::Deploy { module: file.path.display().to_string(), epl: file.text.clone() };
            if let Outcome::Deployed(deployment) = machine.apply(Entry::Change(change), &mut |_| {})? {
                deployed.push(deployment);
            }
            Ok(())
        });
        if failed.is_empty() {
            Ok((Replay { machine, flagged: Flagged::default(), faults: Vec::new() }, deployed))
        } else {
            Err(failed.iter().map(|(_, error)| error.to_string()).collect())
        }
    }

    pub fn play(&mut self, inputs: &[Input], options: &Options, audience: &mut impl Audience) -> Result<(), Failure> {
        for (table, path) in &options.tables {
            let file = TableFile { path: path.clone(), format: None, encoding: options.reading.encoding };
            self.fill(table, &file, &options.reading, audience)?;
        }
        let mut open = Vec::new();
        for (index, input) in inputs.iter().enumerate() {
            open.push(input.open(index.to_string(), &options.reading, self.machine.engine())?);
        }
        let progress = Vec::from_iter(open.iter().map(|input| input.progress.clone()));
        // An archive's guessed year can put it months ahead of today.
        let horizon = time::now() + 366 * time::DAY;
        let timing = Timing { lateness: options.lateness, drop_late: options.drop_late, horizon };
        // Reading the input that is furthest behind keeps the buffer small.
        while let Some(index) = (0..open.len()).min_by_key(|index| self.watermark(&open[*index])) {
            if let Some(watermark) = self.watermark(&open[index]) {
                self.advance(watermark, audience)?;
            }
            let input = &mut open[index];
            match input.batches.next() {
                Some(Ok(decoded)) => self.take(input, decoded, timing, audience)?,
                Some(Err(error)) => self.faults.push(format!("cannot read {}: {error}", input.label)),
                None => self.close(open.remove(index), horizon, audience)?,
            }
            audience.progress(progress.iter().map(|it| it.read()).sum(), progress.iter().map(|it| it.size).sum());
        }
        if let Some(last) = self.machine.buffer().last_time() {
            self.advance(last, audience)?;
        }
        if self.tally().received > 0 && options.drain > 0 {
            self.advance(self.machine.engine().now().saturating_add(options.drain), audience)?;
        }
        Ok(())
    }

    /// The sum over all inputs.
    pub fn tally(&self) -> Tally {
        self.machine.state().intakes.values().map(|intake| intake.tally).fold(Tally::default(), |sum, one| Tally {
            received: sum.received + one.received,
            late: sum.late + one.late,
            dropped: sum.dropped + one.dropped,
            ahead: sum.ahead + one.ahead,
            lateness_needed: sum.lateness_needed.max(one.lateness_needed),
        })
    }

    pub fn suspended_statements(&self) -> usize {
        self.machine.suspensions()
    }

    pub fn has_pending_timers(&self) -> bool {
        self.machine.engine().next_deadline().is_some()
    }

    fn watermark(&self, input: &Opened) -> Option<i64> {
        self.machine.lane(&input.label, &input.lane).and_then(Lane::watermark)
    }

    fn apply(&mut self, entry: Entry, audience: &mut impl Audience) -> Result<(), Failure> {
        self.machine.apply(entry, &mut |alert| audience.alert(alert)).map_err(|e| Failure::Failed(e.to_string()))?;
        audience.flush()
    }

    fn advance(&mut self, target: i64, audience: &mut impl Audience) -> Result<(), Failure> {
        loop {
            let time = self.machine.step_towards(target);
            self.apply(Entry::Advance(Mark { time, wall: time, lead: None }), audience)?;
            if time == target {
                return Ok(());
            }
        }
    }

    fn fill(
        &mut self,
        table: &str,
        file: &TableFile,
        reading: &Reading,
        audience: &mut impl Audience,
    ) -> Result<(), Failure> {
        let schema = self.machine.engine().table_schema(table).map_err(|error| Failure::Usage(error.to_string()))?;
        let decoding = Decoding::new(Format::Json, schema, &[], reading.conventions.zone).map_err(Failure::Usage)?;
        let mut decoded = file.read(&decoding.with_conventions(reading.conventions)).map_err(Failure::Failed)?;
        let change = Change::Fill { table: table.to_owned(), rows: decoded.batch.clone() };
        let outcome = self.machine.apply(Entry::Change(change), &mut |alert| audience.alert(alert));
        if let Outcome::Filled(refused) = outcome.map_err(|error| Failure::Failed(error.to_string()))? {
            decoded.reject_repeats(&refused);
        }
        let (source, mut observations) = (file.path.display().to_string(), Observations::default());
        tell_of(&decoded, &source, &mut observations, audience);
        observations.take_unfilled().iter().for_each(|warning| audience.warning(&format!("{source}: {warning}")));
        let records =
            Vec::from_iter(decoded.rejects.iter().filter(|_| self.machine.reads_rejected()).map(RejectedRecord::of));
        self.apply(
            Entry::Rejected { source, lane: String::new(), stream: table.to_owned(), records, time: None },
            audience,
        )
    }

    /// A rejected record takes its place among the events, so that its time does not depend on the batches.
    fn take(
        &mut self,
        input: &mut Opened,
        decoded: Decoded,
        timing: Timing,
        audience: &mut impl Audience,
    ) -> Result<(), Failure> {
        tell_of(&decoded, &input.label, &mut input.observations, audience);
        let Decoded { batch, mut times, rejects, notes } = decoded;
        let names = || (input.label.clone(), input.lane.clone(), input.stream.clone());
        let events = |rows| {
            let (source, lane, stream) = names();
            Entry::Events { source, lane, stream, rows, timing: Some(timing) }
        };
        let rows_before = |reject: &Reject| notes.positions.partition_point(|position| *position < reject.position);
        let (rejects, mut taken) = (if self.machine.reads_rejected() { &rejects[..] } else { &[] }, 0);
        for run in rejects.chunk_by(|one, next| rows_before(one) == rows_before(next)) {
            let rows = std::mem::replace(&mut taken, rows_before(&run[0]))..taken;
            self.apply(
                events(Rows { batch: batch.slice(rows.start, rows.len()), times: times[rows].to_vec() }),
                audience,
            )?;
            let ((source, lane, stream), records) = (names(), run.iter().map(RejectedRecord::of).collect());
            self.apply(Entry::Rejected { source, lane, stream, records, time: None }, audience)?;
        }
        times.drain(..taken);
        self.apply(events(Rows { batch: batch.slice(taken, times.len()), times }), audience)
    }

    fn close(&mut self, input: Opened, horizon: i64, audience: &mut impl Audience) -> Result<(), Failure> {
        let Opened { label: source, lane, mut observations, .. } = input;
        self.flagged += observations.flagged;
        observations.take_unfilled().iter().for_each(|warning| audience.warning(&format!("{source}: {warning}")));
        if observations.rows == 0 {
            audience.warning(&format!("{source} gave no event"));
        }
        self.apply(Entry::Settle { source, lane, horizon }, audience)
    }
}

fn tell_of(decoded: &Decoded, label: &str, observations: &mut Observations, audience: &mut impl Audience) {
    observations.add(decoded).iter().for_each(|(line, remark)| audience.warning(&format!("{label}:{line}: {remark}")));
    decoded.rejects.iter().for_each(|reject| audience.rejected(label, reject));
}

//! The engine's thread. Each turn takes what has arrived, moves the clock, commits once, and then answers.

use std::collections::BTreeMap;
use std::time::Duration;

use espial_connectors::source::Report;
use espial_connectors::time;
use tokio::runtime::Handle;
use tokio::sync::{mpsc, oneshot, watch};

use super::intake::Attached;
use super::pacer::Pacer;
use super::tables::Tables;
use crate::engine::Error;
use crate::runtime::COMMIT_BYTES;
use crate::runtime::entry::{Change, Entry};
use crate::runtime::machine::{Machine, Outcome};
use crate::runtime::order::{BUFFER_LIMIT, LEAP};
use crate::runtime::store::Store;

/// A job, which returns the sending of its answer.
pub(super) type Call = Box<dyn FnOnce(&mut Core) -> Box<dyn FnOnce() + Send> + Send>;
pub(super) type Reports = mpsc::Receiver<(u64, Report)>;

const QUEUED_REPORTS: usize = 64;
const LONGEST_SLEEP: i64 = 250;

pub(super) struct Core {
    pub store: Store,
    pub pacer: Pacer,
    pub attached: BTreeMap<String, Attached>,
    pub reports: mpsc::Sender<(u64, Report)>,
    pub last_source_id: u64,
    pub tables: watch::Sender<Tables>,
    /// Sources that wait for the next commit.
    pub receipts: Vec<oneshot::Sender<()>>,
    /// The clock stands from recovery until the sinks are registered.
    clock_released: bool,
    overflowing: bool,
    stopping: bool,
}

impl Core {
    pub fn new(store: Store, outage_hold: i64) -> (Core, Reports) {
        let pacer = Pacer::new(store.machine(), outage_hold, time::now());
        let (reports, receiver) = mpsc::channel(QUEUED_REPORTS);
        let (attached, last_source_id, tables, receipts, clock_released, overflowing, stopping) = Default::default();
        (
            Core {
                store,
                pacer,
                attached,
                reports,
                last_source_id,
                tables,
                receipts,
                clock_released,
                overflowing,
                stopping,
            },
            receiver,
        )
    }

    pub fn run(mut self, handle: &Handle, mut reports: Reports, mut calls: mpsc::Receiver<Call>) -> Result<(), String> {
        let fault = |error| format!("cannot write to the data directory, so nothing more can be accepted: {error}");
        let mut sleep = Duration::ZERO;
        while !self.stopping {
            let (mut arrived, mut jobs) = (Vec::new(), Vec::new());
            handle.block_on(async {
                tokio::select! {
                    biased;
                    taken = calls.recv_many(&mut jobs, 64) => self.stopping = taken == 0,
                    _ = reports.recv_many(&mut arrived, QUEUED_REPORTS) => {}
                    () = tokio::time::sleep(sleep) => {}
                }
            });
            // A job comes after every report that was sent before it.
            let room = QUEUED_REPORTS - arrived.len();
            arrived.extend(std::iter::from_fn(|| reports.try_recv().ok()).take(room));
            let busy = !arrived.is_empty();
            for (id, report) in arrived {
                self.take_report(id, report, time::now());
            }
            let answers: Vec<_> = jobs.into_iter().map(|job| job(&mut self)).collect();
            sleep = self.advance(busy);
            self.pause_leaders();
            self.store.commit().map_err(fault)?;
            answers.into_iter().for_each(|answer| answer());
            self.receipts.drain(..).for_each(|receipt| _ = receipt.send(()));
            self.store.maintain().map_err(fault)?;
        }
        self.store.close().map_err(fault)
    }

    pub fn machine(&self) -> &Machine {
        self.store.machine()
    }

    pub fn release_clock(&mut self) {
        self.clock_released = true;
    }

    pub fn stop(&mut self) {
        self.stopping = true;
    }

    /// Makes a change at the present time.
    pub fn change(&mut self, change: Change) -> Result<Outcome, Error> {
        self.advance(true);
        let changes_types = matches!(change, Change::Deploy { .. } | Change::Undeploy { .. } | Change::Assume { .. });
        let outcome = self.store.apply(Entry::Change(change))?;
        if changes_types {
            self.refresh_decodings();
            self.refill_tables();
        }
        Ok(outcome)
    }

    /// Moves the clock as far as the sources allow, and returns how long it is until something is due. Unless
    /// `always`, a move that nothing could observe is left out, so that an idle server writes nothing.
    pub fn advance(&mut self, always: bool) -> Duration {
        let wall = time::now();
        let mut wait = LONGEST_SLEEP;
        // One source's arrival must not fix the clock at today just before another's history comes.
        if self.clock_released && !(self.machine().is_fresh() && self.pacer.awaits_history(wall)) {
            for (source, lane) in self.pacer.idle_lanes_with_suspects(self.store.machine(), wall) {
                self.store.record(Entry::Settle { source, lane, horizon: wall + LEAP });
            }
            let mut mark = self.pacer.read(self.store.machine(), wall);
            let target = mark.time;
            let mut record = always;
            while self.store.uncommitted_bytes() < COMMIT_BYTES || record {
                let limit = self.overflow().map_or(target, |forced| forced.max(target));
                if !std::mem::take(&mut record) && self.machine().next_due().is_none_or(|due| due > limit) {
                    break;
                }
                mark.time = self.machine().step_towards(limit);
                record = always && mark.time < target && self.store.uncommitted_bytes() < COMMIT_BYTES;
                self.store.record(Entry::Advance(mark));
            }
            match self.machine().next_due() {
                Some(due) if due <= target => wait = 0,
                Some(due) => wait = wait.min(due.saturating_sub(target).max(self.pacer.shortest_wait())),
                None => {}
            }
        }
        Duration::from_millis(wait.unsigned_abs())
    }

    /// The time to which the clock must go for the buffer to shrink, if it is over its limit.
    fn overflow(&mut self) -> Option<i64> {
        let buffer = self.store.machine().buffer();
        if buffer.bytes() < BUFFER_LIMIT / 2 {
            self.overflowing = false;
        } else if buffer.bytes() > BUFFER_LIMIT {
            if !std::mem::replace(&mut self.overflowing, true) {
                tracing::warn!("over {} MiB of events wait for the clock, which now moves early", BUFFER_LIMIT >> 20);
            }
            return buffer.first_time().max(buffer.first_dated_time().filter(|_| self.store.machine().awaits_start()));
        }
        None
    }
}

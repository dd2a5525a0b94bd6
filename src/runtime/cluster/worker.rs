//! The thread of one partition. Each turn takes what has arrived and moves the clocks. Every so often it stores its
//! state, and commits the alerts, the offsets and the pointer to that state in one transaction.
//!
//! After any fault it forgets all that it holds, and begins again from the last commit.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use espial_connectors::kafka::{Consumed, Group, Outgoing, Record, Slice, Start, Tail, Transactor};
use espial_connectors::source::Report;
use espial_connectors::time;
use tokio::sync::{mpsc, oneshot, watch};

use super::brief::Brief;
use super::clock::{Clock, NEVER, Watermarks};
use super::engines::Engines;
use super::exchange::{self, Exchange, Parcel};
use super::inputs::Inputs;
use super::snapshots::Snapshots;
use super::status::{Roster, Status};
use super::{Common, brokers};
use crate::engine::Deployment;

/// The longest time between commits, and so the age of what others know of this partition.
const HEARTBEAT: Duration = Duration::from_secs(1);
const LONGEST_SLEEP: Duration = Duration::from_millis(100);
const QUEUED: usize = 8;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Order {
    Run,
    /// Commit once more, with a snapshot, and end.
    HandOver,
    Abandon,
}

/// Asks for the modules of each of a partition's engines.
pub(super) type Question = oneshot::Sender<Vec<Vec<Deployment>>>;

/// What a partition's thread has for as long as the node owns the partition.
pub(super) struct Post {
    pub common: Arc<Common>,
    pub group: Arc<Group>,
    pub slice: Slice,
    pub order: watch::Receiver<Order>,
    pub questions: mpsc::Receiver<Question>,
    /// Why the partition is not running.
    pub fault: watch::Sender<Option<String>>,
}

impl Post {
    pub fn run(mut self) {
        while *self.order.borrow() == Order::Run {
            let Err(fault) = Worker::open(&mut self).and_then(Worker::run) else { return };
            self.note(Some(fault));
            // A node that has been fenced learns of it meanwhile, and so does not fence its successor in turn.
            let ordered = async { tokio::time::timeout(HEARTBEAT, self.order.changed()).await };
            self.common.executor.block_on(ordered).ok();
        }
    }

    fn note(&self, fault: Option<String>) {
        let (partition, before) = (self.slice.partition, self.fault.send_replace(fault.clone()));
        match fault {
            Some(fault) if before.as_ref() != Some(&fault) => tracing::warn!("partition {partition} waits: {fault}"),
            None if before.is_some() => tracing::info!("partition {partition} goes on"),
            _ => {}
        }
    }
}

struct Worker<'a> {
    post: &'a mut Post,
    transactor: Transactor,
    briefs: watch::Receiver<Brief>,
    brief: Brief,
    engines: Engines,
    inputs: Inputs,
    exchange: Exchange,
    reports: mpsc::Receiver<(u64, Report)>,
    /// A thread reads their topic from when the first is on its way.
    parcels: (mpsc::Sender<Record>, mpsc::Receiver<Record>),
    /// The last status that was committed, and when that began.
    committed: (Status, Instant),
    opened: Instant,
}

impl<'a> Worker<'a> {
    fn open(post: &'a mut Post) -> Result<Worker<'a>, String> {
        let (Common { brokers, objects, .. }, slice) = (&*post.common, post.slice);
        let (partition, opened) = (slice.partition, Instant::now());
        let transactor = Transactor::open(&brokers.kafka, &format!("{}-{partition}", brokers.partitions))?;
        transactor.mark(brokers.reach(slice))?;
        let last = brokers.topics.last_value(&brokers.partitions, partition)?;
        let last: Option<Status> = last.map(|value| brokers::decode(&brokers.partitions, &value)).transpose()?;
        let (resumed, status) = (last.as_ref().map(|status| status.written), last.unwrap_or_default());
        let engines = Engines::restore(Snapshots::new(objects.under(&partition.to_string()), status.state.clone()))?;
        let (sender, reports) = mpsc::channel(QUEUED);
        let briefs = post.common.brief.subscribe();
        let mut worker = Worker {
            transactor,
            brief: briefs.borrow().clone(),
            briefs: briefs.clone(),
            engines,
            inputs: Inputs::new(slice, sender, status.sources.clone(), Clock::new(status.standing), resumed),
            exchange: Exchange::new(partition, slice.of, status.ledger.clone()),
            reports,
            parcels: mpsc::channel(QUEUED),
            committed: (status, opened),
            opened,
            post,
        };
        worker.assume(worker.committed.0.version)?;
        tracing::info!("took over partition {partition} in {} ms", opened.elapsed().as_millis());
        Ok(worker)
    }

    /// Takes up the latest registry, which must be no older than `version`.
    fn assume(&mut self, version: u64) -> Result<(), String> {
        let latest = self.post.common.executor.block_on(async {
            let latest = self.briefs.wait_for(|brief| brief.registry.version >= version);
            Some(tokio::time::timeout(10 * HEARTBEAT, latest).await.ok()?.ok()?.clone())
        });
        self.brief = latest.ok_or("this node has not yet read the registry that others run")?;
        let (Brief { registry, config }, wall) = (&self.brief, time::now());
        let (is_first, time) = (self.post.slice.partition == 0, self.inputs.clock.standing.time.unwrap_or(wall));
        self.engines.assume(registry, config.state_cap.0, is_first, time).map_err(|error| error.to_string())?;
        self.inputs.assume(&self.brief, &mut self.engines, wall)
    }

    fn run(mut self) -> Result<(), String> {
        let mut sleep = Duration::ZERO;
        loop {
            let order = *self.post.order.borrow_and_update();
            match order {
                Order::Run => {}
                Order::HandOver => {
                    self.engines.want_snapshot();
                    return self.commit();
                }
                Order::Abandon => return Ok(()),
            }
            self.turn(sleep)?;
            let least = self.brief.cluster().commit_interval.duration();
            let due = if self.is_urgent() { least } else { least.max(HEARTBEAT) };
            sleep = due.saturating_sub(self.committed.1.elapsed()).min(LONGEST_SLEEP);
            if self.engines.is_full() || sleep.is_zero() {
                self.commit()?;
                sleep = Duration::ZERO;
            }
        }
    }

    fn turn(&mut self, sleep: Duration) -> Result<(), String> {
        let common = self.post.common.clone();
        let (mut reports, mut parcels) = (Vec::new(), Vec::new());
        common.executor.block_on(async {
            tokio::select! {
                _ = self.reports.recv_many(&mut reports, QUEUED) => {}
                _ = self.parcels.1.recv_many(&mut parcels, QUEUED) => {}
                Some(question) = self.post.questions.recv() => {
                    question.send(self.engines.all().map(|machine| machine.engine().modules()).collect()).ok();
                }
                _ = self.post.order.changed() => {}
                () = tokio::time::sleep(sleep) => {}
            }
        });
        if self.briefs.has_changed().unwrap_or(false) {
            self.assume(0)?;
        }
        self.fill()?;
        for record in parcels {
            let (offset, parcel) = (record.offset, Parcel::open(record)?);
            if parcel.version > self.brief.registry.version {
                self.assume(parcel.version)?;
                self.fill()?;
            }
            self.exchange.unpack(parcel, offset, &mut self.engines);
        }
        let wall = time::now();
        reports.into_iter().for_each(|(id, report)| self.inputs.take(id, report, &mut self.engines, wall));
        let (others, awaits_parcels) = {
            let roster = common.roster.borrow();
            (self.others(&roster), self.exchange.hear(&roster))
        };
        if awaits_parcels && self.parcels.0.strong_count() == 1 {
            self.read_parcels()?;
        }
        let sourced = self.inputs.advance(&mut self.engines, others, wall);
        self.exchange.advance(&mut self.engines, sourced, wall);
        let is_too_far_ahead = exchange::is_too_far_ahead(self.inputs.clock.standing.time, &common.roster.borrow());
        self.inputs.pause(&self.engines, is_too_far_ahead);
        Ok(())
    }

    /// No event may find a table empty that only has not been read yet.
    fn fill(&mut self) -> Result<(), String> {
        let started = Instant::now();
        loop {
            let tables = self.post.common.tables.borrow().clone();
            match self.engines.fill(&tables) {
                Err(_) if started.elapsed() < 5 * HEARTBEAT => std::thread::sleep(LONGEST_SLEEP),
                outcome => return outcome,
            }
        }
    }

    /// A partition that has said nothing for long holds no clock, as a source that is down does not.
    fn others(&self, roster: &Roster) -> Watermarks {
        let (Slice { partition, of }, hold) = (self.post.slice, self.brief.config.outage_hold.duration());
        let each = (0..of).filter(|other| *other != partition).map(|other| {
            let unknown = (Watermarks { slowest: Some(NEVER), furthest: None }, self.opened);
            let (watermarks, heard) =
                roster.get(&other).map_or(unknown, |(it, heard)| (it.standing.watermarks, *heard));
            let is_recent = heard.max(self.opened).elapsed() < hold.max(10 * HEARTBEAT);
            Watermarks { slowest: watermarks.slowest.filter(|_| is_recent), ..watermarks }
        });
        each.fold(Watermarks::default(), Watermarks::and)
    }

    fn read_parcels(&mut self) -> Result<(), String> {
        let sender = self.parcels.0.clone();
        let (brokers, start) = (&self.post.common.brokers, Start::At(self.exchange.ledger.offset));
        let tail = Tail::open(&brokers.kafka, &brokers.rekeyed, [(self.post.slice.partition, start)])?;
        std::thread::spawn(move || {
            while !sender.is_closed() {
                tail.next(LONGEST_SLEEP).into_iter().for_each(|record| drop(sender.blocking_send(record)));
            }
        });
        Ok(())
    }

    /// Whether someone waits for the next commit.
    fn is_urgent(&self) -> bool {
        let (before, now) = (&self.committed.0, &self.inputs.clock.standing);
        let is_busy = now.watermarks.slowest.is_some();
        !self.engines.alerts.is_empty()
            || !self.engines.exports.is_empty()
            || before.version != self.brief.registry.version
            || before.standing.watermarks.slowest.is_some() != is_busy
            || (self.engines.has_later_stages && is_busy && before.standing.time != now.time)
    }

    fn commit(&mut self) -> Result<(), String> {
        let (Post { common, group, slice: Slice { partition, .. }, .. }, began) = (&*self.post, Instant::now());
        let (brokers, version) = (&common.brokers, self.brief.registry.version);
        let parcels = self.exchange.pack(std::mem::take(&mut self.engines.exports), version);
        let alerts = std::mem::take(&mut self.engines.alerts);
        self.engines.store()?;
        self.inputs.count(&self.engines);
        let status = Status {
            node: common.node.clone(),
            written: time::now(),
            version,
            state: self.engines.snapshots.pointer.clone(),
            sources: self.inputs.readings.clone(),
            standing: self.inputs.clock.standing,
            ledger: self.exchange.ledger.clone(),
        };
        let value = brokers::encode(&status);
        let mut records =
            vec![Outgoing { topic: &brokers.partitions, partition: *partition, key: "status", value: &value }];
        records.extend(alerts.iter().map(|(key, value)| Outgoing { topic: &brokers.alerts, partition: 0, key, value }));
        records.extend(parcels.iter().map(|(to, value)| Outgoing {
            topic: &brokers.rekeyed,
            partition: *to,
            key: "",
            value,
        }));
        let lanes = status.sources.values().flat_map(|reading| &reading.offsets);
        let offsets: BTreeMap<_, _> =
            lanes.filter_map(|(lane, offset)| Some((lane.rsplit_once('/')?.0, *offset))).collect();
        let sent = Instant::now();
        self.transactor.commit(&records, Some(&Consumed { group, partition: *partition, offsets }))?;
        // A broker may have restarted.
        if sent.elapsed() > HEARTBEAT {
            self.transactor.mark(brokers.reach(self.post.slice))?;
        }
        // The group took the commit, so this node is a member for about a session more.
        common.lease.extend(sent + self.brief.cluster().session_timeout.duration() - HEARTBEAT);
        self.engines.snapshots.sweep();
        self.post.note(None);
        self.committed = (status, began);
        Ok(())
    }
}

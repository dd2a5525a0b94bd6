//! One sink's thread: reads the alert log from where the sink had come, and tries until each alert is delivered or
//! given up. A batch that is refused is halved until the alerts at fault stand alone.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use espial_connectors::sink::{Alert, Failure, Outlook, Sink};
use espial_connectors::time;
use serde::Serialize;
use serde_json::{Value, json};
use tokio::runtime::Handle;
use tokio::sync::watch;

use super::sink_files::{DeadLetters, Position};
use super::{Link, Selection, Subscription};
use crate::runtime::config::Pace;
use crate::runtime::store::{Feed, Stored};

const SAVE_INTERVAL: Duration = Duration::from_secs(1);
const FIRST_RETRY: Duration = Duration::from_millis(100);
const LONGEST_RETRY: Duration = Duration::from_secs(5);
/// No more is read while this much is in hand.
const ENOUGH_BYTES: usize = 1 << 20;

pub(super) struct Delivery {
    pub name: String,
    pub sink: Box<dyn Sink>,
    pub selection: Selection,
    pub skips_removes: bool,
    pub pace: Pace,
    pub feed: Feed,
    pub position: Position,
    pub dead_letters: DeadLetters,
}

#[derive(Clone, Default, Serialize)]
struct Health {
    #[serde(flatten)]
    link: Link,
    received: u64,
    sent: u64,
    /// Attempts that failed.
    failed: u64,
    /// Alerts that were given up, or that left the alert log first.
    dropped: u64,
    last_drop: Option<String>,
    held_bytes: usize,
    #[serde(skip)]
    figures: Vec<(&'static str, u64)>,
    #[serde(skip)]
    position: u64,
    /// The time of the oldest alert in hand.
    #[serde(skip)]
    oldest: Option<i64>,
}

/// The handle of a delivery's thread.
pub(super) struct Courier {
    recalled: watch::Sender<bool>,
    /// Closes when the thread ends.
    health: watch::Receiver<Health>,
}

impl Courier {
    pub fn recall(&self) {
        self.recalled.send_replace(true);
    }

    pub fn has_ended(&self) -> bool {
        self.health.has_changed().is_err()
    }

    pub async fn ended(mut self) {
        while self.health.changed().await.is_ok() {}
    }

    pub fn health(&self, head: u64) -> Value {
        let health = self.health.borrow().clone();
        let mut shown = json!(health);
        shown["behind"] = head.saturating_sub(health.position).into();
        shown["lag_seconds"] = health.oldest.map_or(0.0, |time| (time::now() - time).max(0) as f64 / 1000.0).into();
        health.figures.into_iter().for_each(|(key, figure)| shown[key] = figure.into());
        shown
    }
}

struct Worker {
    delivery: Delivery,
    handle: Handle,
    recalled: watch::Receiver<bool>,
    health: Health,
    shown: watch::Sender<Health>,
    subscription: Subscription,
    in_hand: VecDeque<Stored>,
    /// When the hand was last empty.
    waiting_since: Instant,
    /// The size of a batch that failed, which must go again unchanged for its idempotency key to hold.
    unsettled: Option<usize>,
    attempts: u32,
    /// Whether it stays down until an attempt succeeds. Running out of attempts does not make a sink work.
    is_failing: bool,
    /// Falls after a refusal, and grows again with each success.
    batch: usize,
    retry: Duration,
    /// When each of the attempts that the rate limit still counts began.
    recent: VecDeque<Instant>,
}

fn view(stored: &Stored) -> Alert<'_> {
    Alert { number: stored.number, statement: &stored.statement, json: &stored.json }
}

impl Delivery {
    /// Begins once `predecessor`, which is recalled, has ended.
    pub fn start(mut self, predecessor: Option<Courier>) -> Courier {
        let (recall, recalled) = watch::channel(false);
        let (shown, watcher) = watch::channel(Health { position: self.position.get(), ..Health::default() });
        let handle = Handle::current();
        predecessor.iter().for_each(Courier::recall);
        std::thread::spawn(move || {
            if let Some(predecessor) = predecessor {
                handle.block_on(predecessor.ended());
            }
            while let Err(error) = self.position.load(&self.feed) {
                let link = Link::Down { reason: format!("cannot learn how far it had come: {error}") };
                shown.send_modify(|health| health.link = link);
                std::thread::sleep(SAVE_INTERVAL);
                if *recalled.borrow() {
                    return;
                }
            }
            let worker = Worker {
                handle,
                recalled,
                health: Health::default(),
                shown,
                subscription: self.feed.subscribe(self.selection.clone(), self.position.get()),
                in_hand: VecDeque::new(),
                waiting_since: Instant::now(),
                unsettled: None,
                attempts: 0,
                is_failing: false,
                batch: self.pace.batch,
                retry: FIRST_RETRY,
                recent: VecDeque::new(),
                delivery: self,
            };
            worker.run();
        });
        Courier { recalled: recall, health: watcher }
    }
}

impl Worker {
    fn run(mut self) {
        while let Err(Failure { reason, outlook, .. }) = self.session() {
            self.note_down(reason);
            self.health.failed += 1;
            self.show();
            self.delivery.position.save();
            let asked = if let Outlook::Retry(asked) = outlook { asked } else { Duration::ZERO };
            if !self.pause(self.retry.max(asked)) {
                break;
            }
            self.retry = LONGEST_RETRY.min(2 * self.retry);
        }
        self.delivery.position.save();
    }

    /// Goes on until it is recalled, or the log has ended and is all delivered.
    fn session(&mut self) -> Result<(), Failure> {
        // Reading comes first, so that a sink that cannot open still shows its lag.
        self.read()?;
        if !self.await_turn() {
            return Ok(());
        }
        let held = self.delivery.sink.open()?;
        if self.delivery.sink.has_lost_deliveries() {
            self.settle(self.in_hand.len());
            let Delivery { feed, selection, position, .. } = &self.delivery;
            self.subscription = feed.subscribe(selection.clone(), held.unwrap_or(0).max(position.since));
        }
        self.skip_through(held.unwrap_or(0));
        while self.await_turn() {
            let upkeep = self.delivery.sink.keep_up()?;
            self.read()?;
            let Health { received, sent, dropped, .. } = self.health;
            self.health.received = received.max(sent + dropped + self.in_hand.len() as u64);
            if !self.is_failing {
                self.note_up();
            }
            self.show();
            if self.delivery.pace.saves_each || self.delivery.position.age() >= SAVE_INTERVAL {
                self.delivery.position.save();
            }
            let goes_on = if self.in_hand.is_empty() {
                let save = self.delivery.position.is_unsaved().then_some(SAVE_INTERVAL);
                self.await_alerts(upkeep.into_iter().chain(save).min())
            } else if let Some(wait) = self.wait_for_batch() {
                self.await_alerts(Some(wait)) || !self.in_hand.is_empty()
            } else if let Some(wait) = self.wait_for_rate() {
                self.pause(wait)
            } else {
                self.attempt().map(|()| true)?
            };
            if !goes_on {
                break;
            }
        }
        self.show();
        Ok(())
    }

    /// False means that the sink should stop.
    fn await_turn(&mut self) -> bool {
        while !self.delivery.position.is_ours() {
            if !self.pause(FIRST_RETRY) {
                return false;
            }
        }
        !*self.recalled.borrow()
    }

    fn wants_more(&self) -> bool {
        self.unsettled.is_none() && self.in_hand.len() < self.batch && self.health.held_bytes < ENOUGH_BYTES
    }

    fn read(&mut self) -> Result<(), Failure> {
        let head = self.delivery.feed.head();
        while self.wants_more() && self.subscription.last() < head && !*self.recalled.borrow() {
            let mut page = self.subscription.read(usize::MAX).map_err(|e| Failure::not_ready(e.to_string()))?;
            if page.missed > 0 {
                let cause = format!("up to {} alerts left the alert log before they were read", page.missed);
                tracing::error!("sink `{}`: {cause}", self.delivery.name);
                (self.health.dropped, self.health.last_drop) = (self.health.dropped + page.missed, Some(cause));
            }
            page.alerts.retain(|alert| !(self.delivery.skips_removes && view(alert).is_remove()));
            if self.in_hand.is_empty() {
                self.waiting_since = Instant::now();
            }
            self.health.held_bytes += page.alerts.iter().map(|alert| alert.json.len()).sum::<usize>();
            self.in_hand.extend(page.alerts);
        }
        Ok(())
    }

    /// Passes over what the destination already holds.
    fn skip_through(&mut self, held: u64) {
        let count = self.in_hand.partition_point(|alert| alert.number <= held);
        if count > 0 {
            // An attempt that seemed to fail had worked.
            self.health.sent += self.unsettled.map_or(0, |size| size.min(count)) as u64;
            self.settle(count);
        }
        if held > self.subscription.last() {
            self.subscription = self.delivery.feed.subscribe(self.delivery.selection.clone(), held);
        }
    }

    fn settle(&mut self, count: usize) {
        self.health.held_bytes -= self.in_hand.drain(..count).map(|alert| alert.json.len()).sum::<usize>();
        (self.unsettled, self.attempts, self.is_failing, self.retry) = (None, 0, false, FIRST_RETRY);
    }

    fn wait_for_batch(&self) -> Option<Duration> {
        let wait = self.delivery.pace.batch_wait.checked_sub(self.waiting_since.elapsed());
        wait.filter(|_| self.wants_more() && !self.delivery.feed.has_ended())
    }

    fn wait_for_rate(&mut self) -> Option<Duration> {
        let rate = self.delivery.pace.rate_limit?;
        if self.recent.len() >= rate.count as usize {
            if let Some(wait) = rate.per.duration().checked_sub(self.recent[0].elapsed()) {
                return Some(wait);
            }
            self.recent.pop_front();
        }
        self.recent.push_back(Instant::now());
        None
    }

    fn attempt(&mut self) -> Result<(), Failure> {
        let size = *self.unsettled.get_or_insert(self.batch.min(self.in_hand.len()));
        let alerts = Vec::from_iter(self.in_hand.iter().take(size).map(view));
        let Err(failure) = self.delivery.sink.deliver(&alerts) else {
            self.health.sent += size as u64;
            self.batch = self.batch.saturating_mul(2).min(self.delivery.pace.batch);
            self.settle(size);
            return Ok(());
        };
        self.attempts = self.attempts.saturating_add(u32::from(failure.outlook != Outlook::NotReady));
        self.is_failing = failure.outlook != Outlook::Refused || size == 1;
        let is_last = self.delivery.pace.max_attempts.is_some_and(|most| self.attempts >= most.get());
        match failure.outlook {
            Outlook::Refused if size > 1 => (self.batch, self.unsettled, self.attempts) = (size / 2, None, 0),
            Outlook::Refused => self.give_up(size, &failure)?,
            Outlook::Retry(asked) if is_last => {
                self.give_up(size, &failure)?;
                self.is_failing = true;
                // The destination's wish for quiet holds for the next alerts too.
                if !asked.is_zero() {
                    return Err(failure);
                }
                self.note_down(failure.reason);
            }
            Outlook::Retry(_) | Outlook::NotReady => return Err(failure),
        }
        self.health.failed += 1;
        Ok(())
    }

    fn give_up(&mut self, count: usize, failure: &Failure) -> Result<(), Failure> {
        let Delivery { name, dead_letters, .. } = &self.delivery;
        let alerts = Vec::from_iter(self.in_hand.iter().take(count).map(view));
        dead_letters.add(&alerts, failure).map_err(Failure::not_ready)?;
        let cause = format!("{}: {}", alerts[0].id(), failure.reason);
        let (before, after) = (self.health.dropped, self.health.dropped + count as u64);
        if before < 20 || before.ilog2() < after.ilog2() {
            let file = dead_letters.path.display();
            tracing::error!("sink `{name}` gave up alert {cause} ({after} so far; they are in {file})");
        }
        (self.health.dropped, self.health.last_drop) = (after, Some(cause));
        self.settle(count);
        Ok(())
    }

    fn note_down(&mut self, reason: String) {
        if !matches!(self.health.link, Link::Down { .. }) {
            tracing::warn!("sink `{}` is down: {reason}", self.delivery.name);
        }
        self.health.link = Link::Down { reason };
    }

    fn note_up(&mut self) {
        if matches!(std::mem::replace(&mut self.health.link, Link::Up), Link::Down { .. }) {
            tracing::info!("sink `{}` is up", self.delivery.name);
        }
        self.retry = FIRST_RETRY;
    }

    fn show(&mut self) {
        let first = self.in_hand.front().map(view);
        self.health.position = first.map_or(self.subscription.last(), |first| first.number - 1);
        self.health.oldest = first.and_then(|first| first.time());
        self.health.figures = self.delivery.sink.figures();
        self.delivery.position.set(self.health.position);
        self.shown.send_replace(self.health.clone());
    }

    /// False means that there will be no more.
    fn await_alerts(&mut self, longest: Option<Duration>) -> bool {
        wait(&self.handle, &mut self.subscription, &mut self.recalled, longest)
    }

    /// False means that the sink should stop.
    fn pause(&mut self, duration: Duration) -> bool {
        let mut only_the_end = self.delivery.feed.subscribe(self.delivery.selection.clone(), u64::MAX);
        wait(&self.handle, &mut only_the_end, &mut self.recalled, Some(duration))
    }
}

fn wait(handle: &Handle, on: &mut Subscription, recalled: &mut watch::Receiver<bool>, most: Option<Duration>) -> bool {
    handle.block_on(async {
        tokio::select! {
            more = on.wait() => more,
            _ = recalled.wait_for(|recalled| *recalled) => false,
            () = tokio::time::sleep(most.unwrap_or_default()), if most.is_some() => true,
        }
    })
}

//! One sink's thread: reads the alert log from where the sink had come, and tries until each alert is delivered.

use std::io::ErrorKind;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use espial_connectors::sink::{Alert, Sink};
use serde::Serialize;
use serde_json::{Value, json};
use tokio::runtime::Handle;
use tokio::sync::watch;

use super::{Link, Selection};
use crate::runtime::store::{Feed, Kind, read_sealed, write_sealed};

const SAVE_INTERVAL: Duration = Duration::from_secs(1);
const FIRST_RETRY: Duration = Duration::from_millis(100);
const LONGEST_RETRY: Duration = Duration::from_secs(5);

pub(super) struct Delivery {
    pub name: String,
    pub sink: Box<dyn Sink>,
    pub selection: Selection,
    pub feed: Feed,
    pub position_file: PathBuf,
    /// The last alert that needs no delivering.
    pub position: u64,
}

#[derive(Clone, Default, Serialize)]
struct Health {
    #[serde(flatten)]
    link: Link,
    sent: u64,
    /// Attempts that failed, and were or will be made again.
    failed: u64,
    /// Alerts that the destination cannot accept, or that left the alert log first.
    dropped: u64,
    #[serde(skip)]
    position: u64,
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
        shown
    }
}

struct Worker {
    delivery: Delivery,
    handle: Handle,
    recalled: watch::Receiver<bool>,
    health: watch::Sender<Health>,
    /// The position on disk, and when it was written.
    saved: (u64, Instant),
    retry: Duration,
}

impl Delivery {
    /// Begins once `predecessor`, which is recalled, has ended.
    pub fn start(self, predecessor: Option<Courier>) -> Courier {
        let (recall, recalled) = watch::channel(false);
        let (health, watcher) = watch::channel(Health { position: self.position, ..Health::default() });
        let saved = (self.position, Instant::now());
        let worker = Worker { delivery: self, handle: Handle::current(), recalled, health, saved, retry: FIRST_RETRY };
        predecessor.iter().for_each(Courier::recall);
        std::thread::spawn(move || {
            if let Some(predecessor) = predecessor {
                worker.handle.block_on(predecessor.ended());
            }
            worker.run();
        });
        Courier { recalled: recall, health: watcher }
    }
}

impl Worker {
    fn run(mut self) {
        self.load_position();
        while let Err(reason) = self.deliver() {
            if !matches!(self.health.borrow().link, Link::Down { .. }) {
                tracing::warn!("sink `{}` is down, and its alerts are kept: {reason}", self.delivery.name);
            }
            self.health.send_modify(|health| (health.link, health.failed) = (Link::Down { reason }, health.failed + 1));
            self.save_position();
            let recalled = async { tokio::time::timeout(self.retry, self.recalled.wait_for(|it| *it)).await.is_ok() };
            if self.handle.block_on(recalled) || self.delivery.feed.has_ended() {
                return;
            }
            self.retry = LONGEST_RETRY.min(2 * self.retry);
        }
        self.save_position();
    }

    /// Goes on until it is recalled, or the log has ended and is all delivered.
    fn deliver(&mut self) -> Result<(), String> {
        let held = self.delivery.sink.open()?;
        self.delivery.position = self.delivery.position.max(held.unwrap_or(0));
        let mut subscription = self.delivery.feed.subscribe(self.delivery.selection.clone(), self.delivery.position);
        while !*self.recalled.borrow() {
            let page = subscription.read(usize::MAX).map_err(|error| error.to_string())?;
            let alerts: Vec<Alert<'_>> = (page.alerts.iter())
                .map(|alert| Alert { number: alert.number, statement: &alert.statement, json: alert.json.as_bytes() })
                .collect();
            let refused = if alerts.is_empty() { 0 } else { self.delivery.sink.deliver(&alerts)? };
            self.delivery.position = subscription.last();
            self.count(alerts.len() as u64 - refused, refused, page.missed);
            if self.saved.1.elapsed() >= SAVE_INTERVAL {
                self.save_position();
            }
            let unsaved = self.saved.0 != self.delivery.position;
            let more = self.handle.block_on(async {
                tokio::select! {
                    more = subscription.wait() => more,
                    _ = self.recalled.wait_for(|recalled| *recalled) => false,
                    () = tokio::time::sleep(SAVE_INTERVAL), if unsaved => true,
                }
            });
            if !more {
                break;
            }
        }
        Ok(())
    }

    fn count(&mut self, sent: u64, refused: u64, missed: u64) {
        let Delivery { name, position, .. } = &self.delivery;
        if refused > 0 {
            tracing::error!("sink `{name}` dropped {refused} alerts that are too large for it");
        }
        if missed > 0 {
            tracing::error!("sink `{name}` missed up to {missed} alerts, which the alert log no longer holds");
        }
        if matches!(self.health.borrow().link, Link::Down { .. }) {
            tracing::info!("sink `{name}` is up");
        }
        self.retry = FIRST_RETRY;
        self.health.send_modify(|health| {
            (health.link, health.position) = (Link::Up, *position);
            health.sent += sent;
            health.dropped += refused + missed;
        });
    }

    fn load_position(&mut self) {
        match read_sealed(&self.delivery.position_file, Kind::SinkPosition) {
            Ok(bytes) => {
                let saved = bytes.try_into().map_or(0, u64::from_le_bytes).min(self.delivery.feed.head());
                self.delivery.position = self.delivery.position.max(saved);
                self.saved.0 = self.delivery.position;
                self.health.send_modify(|health| health.position = self.delivery.position);
            }
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(error) => tracing::warn!("sink `{}` may repeat alerts: {error}", self.delivery.name),
        }
    }

    fn save_position(&mut self) {
        let Delivery { name, position_file, position, .. } = &self.delivery;
        if self.saved.0 != *position {
            if let Err(error) = write_sealed(position_file, Kind::SinkPosition, &position.to_le_bytes()) {
                tracing::warn!("sink `{name}` may repeat alerts after a restart: {error}");
            }
            self.saved = (*position, Instant::now());
        }
    }
}

//! The data directory: a journal of entries, checkpoints of the machine, and the alerts that it has made.
//!
//! A commit puts entries on disk, and only then lets their alerts be read. The alert log is forced to disk only before
//! a checkpoint, because until then replaying the journal makes the same alerts again, with the same numbers.

mod checkpoints;
mod feed;
mod history;
mod log;
mod mirror;
mod recovery;
mod sealed;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Weak;
use std::sync::atomic::AtomicU64;
use std::time::{Duration, Instant};

use checkpoints::Checkpoints;
pub(crate) use feed::{Feed, Page, Selection, Stored, Subscription};
pub(super) use history::History;
use log::Log;
pub(super) use mirror::Mirror;
pub(super) use sealed::{Kind, read as read_sealed, write as write_sealed};
use tokio::sync::watch;

use super::alert::Alert;
use super::config::Retention;
use super::entry::Entry;
use super::machine::{Machine, Outcome};
use crate::engine::Error;

/// The version of every file in the directory.
const FORMAT: u32 = 1;
/// Bounds the time that recovery takes.
const MOST_BYTES_BETWEEN_CHECKPOINTS: u64 = 256 << 20;

/// A machine whose entries are journalled.
pub(super) struct Store {
    dir: PathBuf,
    /// The time of the machine before any entry.
    created: i64,
    machine: Machine,
    journal: Log,
    /// The next entry of each [`History`].
    readers: Vec<Weak<AtomicU64>>,
    /// Entries applied and not yet committed.
    entries: Pending,
    alerts: AlertLog,
    checkpoints: Checkpoints,
    checkpoint_interval: Duration,
    bytes_between_checkpoints: u64,
    /// When the last checkpoint was taken, and the journal's bytes since.
    since_checkpoint: (Instant, u64),
    feed: Feed,
    head: watch::Sender<u64>,
}

#[derive(Default)]
struct Pending {
    bytes: Vec<u8>,
    count: u32,
}

impl Pending {
    /// Keeps memory for the next items while they keep coming, since fresh pages cost as much as writing them.
    fn clear(&mut self) {
        const MOST_KEPT: usize = 8 << 20;
        self.bytes.clear();
        self.bytes.shrink_to(if std::mem::take(&mut self.count) > 0 { MOST_KEPT } else { 0 });
    }
}

struct AlertLog {
    log: Log,
    pending: Pending,
    line_start: String,
    json: Vec<u8>,
}

impl AlertLog {
    fn add(&mut self, alert: &Alert<'_>) {
        // Recovery makes alerts again that are already here.
        if alert.number >= self.log.end() {
            self.json.clear();
            alert.write_json(&self.line_start, &mut self.json);
            feed::encode(alert.statement, &self.json, &mut self.pending.bytes);
            self.pending.count += 1;
        }
    }

    fn write(&mut self) -> io::Result<()> {
        self.log.append(&std::mem::take(&mut self.pending))
    }
}

/// Says which file an error is about.
fn at<T>(path: &Path, outcome: io::Result<T>) -> io::Result<T> {
    outcome.map_err(|error| io::Error::new(error.kind(), format!("{}: {error}", path.display())))
}

/// The files named by a number and this extension, in order.
fn numbered(dir: &Path, extension: &str) -> io::Result<Vec<(u64, PathBuf)>> {
    let mut files = Vec::new();
    for entry in at(dir, dir.read_dir())? {
        let path = at(dir, entry)?.path();
        let number = path.file_stem().and_then(|stem| stem.to_str()?.parse().ok());
        files
            .extend(number.filter(|_| path.extension().is_some_and(|it| it == extension)).map(|number| (number, path)));
    }
    files.sort();
    Ok(files)
}

impl Store {
    pub fn machine(&self) -> &Machine {
        &self.machine
    }

    pub fn feed(&self) -> &Feed {
        &self.feed
    }

    pub fn select(&mut self, epl: &str) -> Result<arrow::array::RecordBatch, Error> {
        self.machine.select(epl)
    }

    /// Nothing outside may learn of the effects before the next commit.
    pub fn apply(&mut self, entry: Entry) -> Result<Outcome, Error> {
        let before = self.entries.bytes.len();
        postcard::to_io(&entry, &mut self.entries.bytes).expect("an entry can be written to memory");
        let outcome = self.machine.apply(entry, &mut |alert| self.alerts.add(alert));
        match outcome {
            Ok(_) => self.entries.count += 1,
            Err(_) => self.entries.bytes.truncate(before),
        }
        outcome
    }

    /// For the entries that cannot be refused, which are all but changes.
    pub fn record(&mut self, entry: Entry) {
        assert!(self.apply(entry).is_ok(), "only a change can be refused");
    }

    pub fn uncommitted_bytes(&self) -> usize {
        self.entries.bytes.len() + self.alerts.pending.bytes.len()
    }

    /// After an error the store must not be used again.
    pub fn commit(&mut self) -> io::Result<()> {
        if self.entries.count > 0 {
            self.journal.append(&self.entries)?;
            self.journal.sync()?;
            self.since_checkpoint.1 += self.entries.bytes.len() as u64;
            self.alerts.write()?;
            let last = self.alerts.log.end() - 1;
            self.head.send_if_modified(|head| std::mem::replace(head, last) != last);
        }
        self.entries.clear();
        Ok(())
    }

    /// Takes a checkpoint if one is due, and removes what retention allows. Call it after a commit.
    pub fn maintain(&mut self) -> io::Result<()> {
        let (since, bytes) = self.since_checkpoint;
        let due = bytes > 0 && (since.elapsed() >= self.checkpoint_interval || bytes >= self.bytes_between_checkpoints);
        if self.checkpoints.is_idle() && due {
            self.checkpoint()?;
        }
        let needed = self.oldest_unread().min(self.checkpoints.oldest_needed());
        self.journal.retain(needed)?;
        self.alerts.log.retain(u64::MAX)
    }

    fn checkpoint(&mut self) -> io::Result<()> {
        let started = Instant::now();
        self.alerts.log.sync()?;
        let snapshot = self.machine.snapshot();
        tracing::debug!("a checkpoint of {} bytes paused intake for {:?}", snapshot.len(), started.elapsed());
        self.checkpoints.write(&self.journal, snapshot);
        self.since_checkpoint = (Instant::now(), 0);
        Ok(())
    }

    pub fn close(mut self) -> io::Result<()> {
        self.commit()?;
        self.checkpoints.wait();
        if self.since_checkpoint.1 > 0 {
            self.checkpoint()?;
            self.checkpoints.wait();
        }
        Ok(())
    }
}

fn bytes_between_checkpoints(retention: &Retention) -> u64 {
    // The journal since the older of two checkpoints cannot be removed.
    (retention.journal_size.0 / 4).min(MOST_BYTES_BETWEEN_CHECKPOINTS)
}

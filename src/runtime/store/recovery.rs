//! Opens a data directory: the state is recovered whole, or the directory is refused with the reason.

use std::fs::{DirBuilder, File, TryLockError};
use std::hash::{BuildHasher, RandomState};
use std::io::{self, ErrorKind};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use espial_connectors::time;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use super::checkpoints::{Checkpoints, Found};
use super::log::{Limits, Log, Reader};
use super::sealed::{self, Kind};
use super::{AlertLog, Feed, Pending, Store, at, bytes_between_checkpoints, numbered};
use crate::runtime::alert;
use crate::runtime::config::Config;
use crate::runtime::entry::Entry;
use crate::runtime::machine::Machine;

#[derive(Serialize, Deserialize)]
struct Identity {
    /// Begins the id of every alert.
    name: String,
    created: i64,
}

impl Store {
    pub fn open(config: &Config) -> io::Result<Store> {
        let (dir, retention) = (&config.data_dir, &config.retention);
        let lock = Arc::new(lock(dir)?);
        let identity = identify(dir)?;
        let Found { checkpoints, machine, entries, entries_once_stored } = Checkpoints::open(&dir.join("checkpoints"))?;
        let limits = Limits { age: retention.journal_age.duration(), bytes: retention.journal_size.0 };
        let journal = Log::open(&dir.join("journal"), limits, true)?;
        let limits = Limits { age: retention.alerts_age.duration(), bytes: retention.alerts_size.0 };
        let log = Log::open(&dir.join("alerts"), limits, false)?;
        if journal.start() > entries || (journal.end() < entries_once_stored && entries < entries_once_stored) {
            return Err(io::Error::other(format!(
                "no checkpoint is intact from which the journal, with entries {} to {}, leads to the last state",
                journal.start(),
                journal.end()
            )));
        }
        let (head, watcher) = watch::channel(0);
        let line_start = alert::line_start(&identity.name);
        let mut store = Store {
            dir: dir.clone(),
            created: identity.created,
            readers: Vec::new(),
            machine: machine.unwrap_or_else(|| Machine::new(identity.created)),
            journal,
            entries: Pending::default(),
            alerts: AlertLog { log, pending: Pending::default(), line_start, json: Vec::new() },
            checkpoints,
            checkpoint_interval: config.checkpoint_interval.duration(),
            bytes_between_checkpoints: bytes_between_checkpoints(retention),
            since_checkpoint: (Instant::now(), 0),
            feed: Feed::new(dir.join("alerts"), identity.name, watcher, lock),
            head,
        };
        store.replay(dir, entries)?;
        Ok(store)
    }

    fn replay(&mut self, dir: &Path, from: u64) -> io::Result<()> {
        if self.journal.end() < from {
            tracing::warn!("the journal ends before the checkpoint, which holds all that is missing");
            self.journal.continue_at(from)?;
        }
        self.bridge_lost_alerts()?;
        let dir = dir.join("journal");
        let (mut reader, mut next) = (Reader::new(dir.clone()), from);
        while next < self.journal.end() {
            let fault = |cause: String| io::Error::other(format!("{}: entry {next} {cause}", dir.display()));
            let frame =
                reader.next(next)?.filter(|frame| frame.first == next).ok_or_else(|| fault("is missing".into()))?;
            let mut rest = &frame.content[..];
            for _ in 0..frame.count {
                let entry: Entry;
                (entry, rest) = postcard::take_from_bytes(rest).map_err(|e| fault(format!("cannot be read: {e}")))?;
                let applied = self.machine.apply(entry, &mut |alert| self.alerts.add(alert));
                applied.map_err(|error| fault(format!("is now refused: {error}")))?;
                self.alerts.write()?;
                self.bridge_lost_alerts()?;
            }
            next += u64::from(frame.count);
            self.since_checkpoint.1 += frame.content.len() as u64;
        }
        let last = self.alerts.log.end() - 1;
        if last > self.machine.state().last_alert {
            tracing::warn!("the journal lacks entries whose alerts were sent; their ids will not be used again");
            self.record(Entry::SkipAlerts(last));
            self.commit()?;
        }
        self.head.send_replace(last);
        // Otherwise a server that keeps being killed would have ever more to replay.
        if next > from {
            tracing::info!("recovered {} journal entries", next - from);
            self.checkpoint()?;
        }
        Ok(())
    }

    fn bridge_lost_alerts(&mut self) -> io::Result<()> {
        let (first, last) = (self.alerts.log.end(), self.machine.state().last_alert);
        if first <= last {
            tracing::error!("alerts {first} to {last} are missing from the alert log, and cannot be sent again");
            self.alerts.log.continue_at(last + 1)?;
        }
        Ok(())
    }
}

fn lock(dir: &Path) -> io::Result<File> {
    // Events, and settings given through the API, may be confidential.
    DirBuilder::new().recursive(true).mode(0o700).create(dir)?;
    let path = dir.join("lock");
    let file = at(&path, File::options().create(true).append(true).open(&path))?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => Err(io::Error::other("it is in use by another espial process")),
        Err(TryLockError::Error(error)) => at(&path, Err(error)),
    }
}

/// Reads the directory's identity, or sets up a new directory. The identity is written last.
fn identify(dir: &Path) -> io::Result<Identity> {
    let path = dir.join("identity");
    match sealed::read(&path, Kind::Identity) {
        Ok(bytes) => {
            for folder in ["checkpoints", "sinks"] {
                std::fs::create_dir_all(dir.join(folder))?;
            }
            return at(&path, postcard::from_bytes(&bytes).map_err(io::Error::other));
        }
        Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
        Err(_) => {}
    }
    let used = |(first, segment): &(u64, std::path::PathBuf)| {
        *first > 1 || segment.metadata().is_ok_and(|it| it.len() > sealed::HEADER as u64)
    };
    let logs = ["journal", "alerts"].map(|log| numbered(&dir.join(log), "log").unwrap_or_default());
    if Checkpoints::exist(&dir.join("checkpoints")) || logs.iter().flatten().any(used) {
        return Err(io::Error::other(format!("it holds data, but {} is missing", path.display())));
    }
    Log::create(&dir.join("journal"), 0)?;
    Log::create(&dir.join("alerts"), 1)?;
    let created = time::now();
    let identity = Identity { name: format!("{:016x}", RandomState::new().hash_one(created)), created };
    sealed::write(&path, Kind::Identity, &postcard::to_stdvec(&identity).map_err(io::Error::other)?)?;
    identify(dir)
}

//! What is kept for a sink: how far it has come, what it gave up, and which of its alerts are firing.

use std::collections::BTreeSet;
use std::fs;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use espial_connectors::objects::Objects;
use espial_connectors::sink::{self, Alert, Failure, Memory};
use serde_json::json;
use tokio::sync::watch;

use super::Selection;
use crate::runtime::store::{Feed, Kind, read_sealed, write_sealed};

/// A dead-letter file in the data directory is set aside at this size, in place of the one before.
const LARGEST_OWN_FILE: u64 = 64 << 20;

/// Where sinks keep what must outlast the process.
#[derive(Clone)]
pub(in crate::runtime) struct Shelf {
    folder: PathBuf,
    /// In a cluster, whose sinks move between nodes.
    shared: Option<(Objects, Lease)>,
}

/// Until when no other node can have taken the sinks over. A node that wakes from a freeze must not go on with them.
#[derive(Clone, Default)]
pub(in crate::runtime) struct Lease(watch::Sender<Option<Instant>>);

impl Lease {
    pub fn extend(&self, until: Instant) {
        self.0.send_modify(|end| *end = Some(until).max(*end));
    }

    fn holds(&self) -> bool {
        Some(Instant::now()) < *self.0.borrow()
    }
}

/// One thing on a shelf.
pub(super) struct Kept {
    shelf: Shelf,
    name: String,
    kind: Kind,
}

impl Shelf {
    pub fn new(data_dir: &Path, shared: Option<(Objects, Lease)>) -> Shelf {
        Shelf { folder: data_dir.join("sinks"), shared }
    }

    pub(super) fn position(&self, sink: &str) -> Kept {
        Kept { shelf: self.clone(), name: format!("{sink}.position"), kind: Kind::SinkPosition }
    }

    pub(super) fn firing(&self, sink: &str) -> Kept {
        Kept { shelf: self.clone(), name: format!("{sink}.firing"), kind: Kind::SinkState }
    }

    pub(super) fn dead_letters(&self, sink: &str) -> PathBuf {
        self.folder.join(format!("{sink}.dead"))
    }
}

impl Kept {
    fn read(&self) -> io::Result<Vec<u8>> {
        match &self.shelf.shared {
            Some((objects, _)) => self.kind.unseal(objects.get(&self.name)?),
            None => read_sealed(&self.shelf.folder.join(&self.name), self.kind),
        }
    }

    fn write(&self, content: &[u8]) -> io::Result<()> {
        match &self.shelf.shared {
            Some((_, lease)) if !lease.holds() => Err(io::Error::other("another node may have taken it over")),
            Some((objects, _)) => objects.put(&self.name, self.kind.seal(content)),
            None => write_sealed(&self.shelf.folder.join(&self.name), self.kind, content),
        }
    }
}

/// The last alert that needs no delivering.
pub(super) struct Position {
    file: Kept,
    /// The last from before the sink was added.
    pub since: u64,
    reached: u64,
    saved: (u64, Instant),
}

impl Position {
    pub fn new(file: Kept, since: u64) -> Position {
        Position { file, since, reached: since, saved: (since, Instant::now()) }
    }

    pub fn is_ours(&self) -> bool {
        self.file.shelf.shared.as_ref().is_none_or(|(_, lease)| lease.holds())
    }

    pub fn get(&self) -> u64 {
        self.reached
    }

    pub fn set(&mut self, reached: u64) {
        self.reached = reached;
    }

    pub fn is_unsaved(&self) -> bool {
        self.saved.0 != self.reached
    }

    /// The time since it was saved.
    pub fn age(&self) -> Duration {
        self.saved.1.elapsed()
    }

    /// An error means that a shared shelf cannot be reached for now.
    pub fn load(&mut self, feed: &Feed) -> io::Result<()> {
        match self.file.read() {
            Ok(bytes) => {
                let stored = bytes.try_into().map_or(0, u64::from_le_bytes);
                self.reached = self.reached.max(if feed.may_hold(stored) { stored } else { feed.head() });
                self.saved.0 = self.reached;
            }
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(error) if error.kind() == ErrorKind::Other && self.file.shelf.shared.is_some() => return Err(error),
            Err(error) => tracing::warn!("a sink may repeat alerts: {error}"),
        }
        Ok(())
    }

    pub fn save(&mut self) {
        if self.is_unsaved() {
            if let Err(error) = self.file.write(&self.reached.to_le_bytes()) {
                tracing::warn!("a sink may repeat alerts after a restart: {error}");
            }
            self.saved = (self.reached, Instant::now());
        }
    }
}

pub(super) struct DeadLetters {
    pub path: PathBuf,
    /// A file that the user named is the user's to rotate.
    pub is_own: bool,
}

impl DeadLetters {
    /// Each line is an alert with two more keys.
    pub fn add(&self, alerts: &[Alert<'_>], failure: &Failure) -> Result<(), String> {
        let why = json!({"cause": failure.reason, "answer": failure.answer}).to_string();
        let line = |alert: &Alert<'_>| format!("{},{}\n", &alert.json[..alert.json.len() - 1], &why[1..]);
        let is_full = self.is_own && self.path.metadata().is_ok_and(|found| found.len() >= LARGEST_OWN_FILE);
        let room = if is_full { fs::rename(&self.path, self.path.with_added_extension("1")) } else { Ok(()) };
        let written =
            room.and_then(|()| sink::append(&self.path, String::from_iter(alerts.iter().map(line)).as_bytes()));
        written.map_err(|error| format!("{}; and cannot write {}: {error}", failure.reason, self.path.display()))
    }
}

/// The file begins with the sink's first position, which tells it from that of a removed sink of the same name.
pub(super) struct FiringFile {
    pub file: Kept,
    pub since: u64,
    pub selection: Selection,
    pub with_removes: watch::Receiver<BTreeSet<String>>,
}

impl Memory for FiringFile {
    fn load(&self) -> Result<Option<Vec<u8>>, String> {
        match self.file.read() {
            Ok(bytes) => Ok(bytes.strip_prefix(&self.since.to_le_bytes()).map(<[u8]>::to_vec)),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            // New alerts matter more than old ones.
            Err(error) if error.kind() == ErrorKind::InvalidData => {
                tracing::error!("the alerts that were firing will not be repeated: {error}");
                Ok(None)
            }
            Err(error) => Err(error.to_string()),
        }
    }

    fn save(&self, bytes: &[u8]) -> Result<(), String> {
        let content = [&self.since.to_le_bytes(), bytes].concat();
        self.file.write(&content).map_err(|error| error.to_string())
    }

    fn gives_removes(&self, statement: &str) -> bool {
        self.selection.matches(statement) && self.with_removes.borrow().contains(statement)
    }
}

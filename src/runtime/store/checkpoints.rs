//! The two newest checkpoints, each named for the number of journal entries that it includes.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::thread::{self, JoinHandle};

use super::numbered;
use super::sealed::{self, Kind};
use crate::runtime::machine::Machine;

const EXTENSION: &str = "checkpoint";

pub(super) struct Checkpoints {
    dir: PathBuf,
    /// The newest that is known to be good, and the one before it. 0 stands for the empty machine.
    newest: u64,
    previous: u64,
    writing: Option<JoinHandle<io::Result<u64>>>,
}

pub(super) struct Found {
    pub checkpoints: Checkpoints,
    pub machine: Option<Machine>,
    /// The entries in `machine`.
    pub entries: u64,
    /// The entries in the newest checkpoint, even a damaged one.
    pub entries_once_stored: u64,
}

impl Checkpoints {
    /// Restores the newest checkpoint that is not damaged.
    pub fn open(dir: &Path) -> io::Result<Found> {
        let mut files = numbered(dir, EXTENSION)?;
        let entries_once_stored = files.last().map_or(0, |(entries, _)| *entries);
        let (mut machine, mut entries) = (None, 0);
        while let Some((number, path)) = files.pop() {
            match sealed::read(&path, Kind::Checkpoint) {
                Ok(snapshot) => {
                    let restored = Machine::restore(&snapshot).map_err(io::Error::other);
                    (machine, entries) = (Some(super::at(&path, restored)?), number);
                    break;
                }
                Err(error) if matches!(error.kind(), ErrorKind::InvalidData | ErrorKind::Unsupported) => {
                    tracing::warn!("{error}; recovering without this checkpoint");
                }
                Err(error) => return Err(error),
            }
        }
        let previous = files.last().map_or(0, |(entries, _)| *entries);
        let checkpoints = Checkpoints { dir: dir.to_owned(), newest: entries, previous, writing: None };
        Ok(Found { checkpoints, machine, entries, entries_once_stored })
    }

    pub fn exist(dir: &Path) -> bool {
        numbered(dir, EXTENSION).is_ok_and(|files| !files.is_empty())
    }

    /// The first journal entry that recovery needs should the newest checkpoint be damaged.
    pub fn oldest_needed(&self) -> u64 {
        self.previous
    }

    /// Writes on another thread. The last write must have ended.
    pub fn write(&mut self, entries: u64, snapshot: Vec<u8>) {
        let (dir, kept) = (self.dir.clone(), self.newest);
        self.writing = Some(thread::spawn(move || {
            let path = dir.join(format!("{entries:020}.{EXTENSION}"));
            sealed::write(&path, Kind::Checkpoint, &snapshot)?;
            // This also clears the drafts that a crash left.
            let kept = [path, dir.join(format!("{kept:020}.{EXTENSION}"))];
            for other in dir.read_dir()?.flatten().map(|entry| entry.path()).filter(|it| !kept.contains(it)) {
                std::fs::remove_file(other).ok();
            }
            Ok(entries)
        }));
    }

    pub fn is_idle(&mut self) -> bool {
        if self.writing.as_ref().is_some_and(JoinHandle::is_finished) {
            self.wait();
        }
        self.writing.is_none()
    }

    pub fn wait(&mut self) {
        match self.writing.take().and_then(|writing| writing.join().ok()) {
            Some(Ok(entries)) => (self.previous, self.newest) = (self.newest, entries),
            Some(Err(error)) => tracing::error!("cannot write a checkpoint, so the journal is kept longer: {error}"),
            None => {}
        }
    }
}

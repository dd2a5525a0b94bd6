//! The two newest checkpoints, each named for the number of journal entries that it includes.
//!
//! Some older ones are kept as *bases*, spread over the journal, so that it can still be played from a known state
//! once retention has removed its beginning.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::thread::{self, JoinHandle};

use super::log::{Limits, Log};
use super::numbered;
use super::sealed::{self, Kind};
use crate::runtime::machine::Machine;

const EXTENSION: &str = "checkpoint";
/// A folder beside that of the checkpoints.
const BASES: &str = "bases";
/// Into about so many parts the bases divide a full journal.
const PARTS: u32 = 8;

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
    pub fn write(&mut self, journal: &Log, snapshot: Vec<u8>) {
        let (dir, kept) = (self.dir.clone(), self.newest);
        let (entries, segments, limits) = (journal.end(), journal.segments(), journal.limits());
        self.writing = Some(thread::spawn(move || {
            let path = dir.join(format!("{entries:020}.{EXTENSION}"));
            sealed::write(&path, Kind::Checkpoint, &snapshot)?;
            if let Err(error) = keep_bases(&dir.with_file_name(BASES), &path, &segments, limits) {
                tracing::warn!("cannot keep a checkpoint for backtests: {error}");
            }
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

/// The bases and the checkpoints, oldest first.
pub(super) fn all(dir: &Path) -> io::Result<Vec<(u64, PathBuf)>> {
    let mut files = numbered(&dir.with_file_name(BASES), EXTENSION).unwrap_or_default();
    files.extend(numbered(dir, EXTENSION)?);
    files.sort();
    Ok(files)
}

pub(super) fn restore(path: &Path) -> io::Result<Machine> {
    Machine::restore(&sealed::read(path, Kind::Checkpoint)?).map_err(io::Error::other)
}

/// Removes the bases from before the journal, and adds `checkpoint` if the journal has come far enough since the last.
/// The bases together stay within the journal's own limit of size.
fn keep_bases(dir: &Path, checkpoint: &Path, segments: &[(u64, u64)], limits: Limits) -> io::Result<()> {
    let (mut last, mut is_old, mut bytes) = (0, true, checkpoint.metadata()?.len());
    for (entries, path) in numbered(dir, EXTENSION).unwrap_or_default() {
        if segments.first().is_some_and(|(first, _)| entries < *first) {
            std::fs::remove_file(path)?;
            continue;
        }
        let file = path.metadata()?;
        (last, is_old) = (entries, file.modified()?.elapsed().is_ok_and(|age| age > limits.age / PARTS));
        bytes += file.len();
    }
    // Retention removes whole segments, so a base is of most use just after one has begun.
    let since = segments.iter().filter(|(first, _)| *first > last).map(|(_, bytes)| bytes).sum::<u64>();
    if since > 0 && (is_old || since >= limits.bytes / u64::from(PARTS)) && bytes <= limits.bytes {
        let base = dir.join(checkpoint.file_name().unwrap_or_default());
        std::fs::create_dir_all(dir)?;
        if !base.exists() {
            std::fs::hard_link(checkpoint, &base).or_else(|_| std::fs::copy(checkpoint, &base).map(drop))?;
        }
    }
    Ok(())
}

//! Reads the journal again while the server runs, from a state that is known.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::log::{Frame, Reader};
use super::{Store, checkpoints};
use crate::runtime::entry::Entry;
use crate::runtime::machine::Machine;

/// The journal up to some entry. Retention spares what it has yet to read.
pub(in crate::runtime) struct History {
    dir: PathBuf,
    created: i64,
    reader: Reader,
    next: Arc<AtomicU64>,
    /// What is left of the frame in hand, and where in its content the first of that begins.
    frame: (Frame, usize),
    /// The entries that were not yet committed. Those before them are in files.
    tail: Frame,
}

impl Store {
    /// All entries so far.
    pub fn history(&mut self) -> History {
        let next = Arc::new(AtomicU64::new(self.journal.start()));
        self.readers.push(Arc::downgrade(&next));
        let (dir, reader) = (self.dir.clone(), Reader::new(self.dir.join("journal")));
        let (frame, tail) = Default::default();
        let mut history = History { dir, created: self.created, reader, next, frame, tail };
        self.extend(&mut history);
        history
    }

    /// Adds the entries that have come since.
    pub fn extend(&self, history: &mut History) {
        let (first, count, content) = (self.journal.end(), self.entries.count, self.entries.bytes.clone());
        history.tail = Frame { first, count, content };
    }

    /// The first entry that a history has yet to read.
    pub(super) fn oldest_unread(&mut self) -> u64 {
        self.readers.retain(|reader| reader.strong_count() > 0);
        let positions = self.readers.iter().filter_map(|reader| Some(reader.upgrade()?.load(Ordering::Relaxed)));
        positions.min().unwrap_or(u64::MAX)
    }
}

impl History {
    pub fn position(&self) -> u64 {
        self.next.load(Ordering::Relaxed)
    }

    pub fn end(&self) -> u64 {
        self.tail.first + u64::from(self.tail.count)
    }

    /// Moves to the newest known state whose clock is before `time`, or failing that to the oldest, and gives it.
    pub fn seek(&mut self, time: Option<i64>) -> io::Result<Machine> {
        let mut states = checkpoints::all(&self.dir.join("checkpoints"))?;
        states.retain(|(entries, _)| (self.position()..=self.end()).contains(entries));
        // One that is damaged, or has just been replaced by a newer, is passed over.
        let restore = |(entries, path): &(u64, PathBuf)| Some((*entries, checkpoints::restore(path).ok()?));
        let newest_before = |time| states.iter().rev().filter_map(restore).find(|(_, it)| it.engine().now() < time);
        let (entries, machine) = time
            .and_then(newest_before)
            .or_else(|| (self.position() == 0).then(|| (0, Machine::new(self.created))))
            .or_else(|| states.iter().find_map(restore))
            .ok_or_else(|| io::Error::other("no checkpoint from which it goes on can be read"))?;
        self.next.store(entries, Ordering::Relaxed);
        Ok(machine)
    }

    pub fn read(&mut self) -> io::Result<Option<Entry>> {
        let wanted = self.position();
        while wanted < self.end() {
            if self.frame.0.count == 0 {
                let frame = if wanted < self.tail.first { self.reader.next(wanted)? } else { Some(self.tail.clone()) };
                let missing = || io::Error::other(format!("entry {wanted} is missing"));
                self.frame = (frame.filter(|frame| frame.first <= wanted).ok_or_else(missing)?, 0);
            }
            let (frame, offset) = &mut self.frame;
            let (entry, rest) = postcard::take_from_bytes(&frame.content[*offset..])
                .map_err(|error| io::Error::other(format!("entry {} cannot be read: {error}", frame.first)))?;
            *offset = frame.content.len() - rest.len();
            (frame.first, frame.count) = (frame.first + 1, frame.count - 1);
            if frame.first > wanted {
                self.next.store(frame.first, Ordering::Relaxed);
                return Ok(Some(entry));
            }
        }
        Ok(None)
    }
}

//! A partition's state in the object store: a snapshot, and the entries since in further objects.
//!
//! An object counts only once a transaction points to it. Each owner writes under a name of its own and begins with a
//! snapshot, so one that has been fenced can neither overwrite nor remove what a later commit needs.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::io;

use espial_connectors::objects::Objects;
use serde::{Deserialize, Serialize};

use crate::engine::Stage;
use crate::runtime::entry::Mark;
use crate::runtime::store::Kind;

/// These types are a stored format.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Pointer {
    /// Empty before the first commit.
    writer: String,
    /// The numbers of the snapshot, and of the last object after it.
    first: u64,
    last: u64,
    /// Where the clocks went after the last entry. A partition in which only time passes thus writes no object.
    pub marks: BTreeMap<Stage, Mark>,
}

pub(super) struct Snapshots {
    objects: Objects,
    writer: String,
    pub pointer: Pointer,
    snapshot_bytes: usize,
    entry_bytes: usize,
    swept_below: u64,
}

impl Snapshots {
    pub fn new(objects: Objects, pointer: Pointer) -> Snapshots {
        let writer = format!("{:016x}", RandomState::new().hash_one(pointer.last));
        Snapshots { objects, writer, pointer, snapshot_bytes: 0, entry_bytes: 0, swept_below: 0 }
    }

    fn name(&self, number: u64) -> String {
        format!("{number:020}-{}", self.pointer.writer)
    }

    fn read(&self, number: u64, kind: Kind) -> Result<Vec<u8>, String> {
        let (name, read) = (self.name(number), |name: &str| kind.unseal(self.objects.get(name)?));
        read(&name).map_err(|error: io::Error| format!("cannot read its state from the object {name}: {error}"))
    }

    pub fn snapshot(&self) -> Result<Option<Vec<u8>>, String> {
        (!self.pointer.writer.is_empty()).then(|| self.read(self.pointer.first, Kind::Snapshot)).transpose()
    }

    pub fn entries(&self) -> impl Iterator<Item = Result<Vec<u8>, String>> {
        (self.pointer.first + 1..=self.pointer.last).map(|number| self.read(number, Kind::Entries))
    }

    /// How many more bytes of entries are worth keeping. Beyond that, a snapshot is less to write or to restore.
    pub fn room(&self) -> usize {
        let objects = (self.pointer.last - self.pointer.first) as usize;
        if self.pointer.writer != self.writer || objects >= 100 + (self.snapshot_bytes >> 18) {
            return 0;
        }
        (4 * self.snapshot_bytes + (1 << 20)).saturating_sub(self.entry_bytes)
    }

    pub fn write_snapshot(&mut self, snapshot: &[u8]) -> Result<(), String> {
        (self.pointer.writer, self.pointer.first) = (self.writer.clone(), self.pointer.last + 1);
        (self.snapshot_bytes, self.entry_bytes) = (snapshot.len(), 0);
        self.write(Kind::Snapshot, snapshot)
    }

    pub fn write_entries(&mut self, entries: &[u8]) -> Result<(), String> {
        self.entry_bytes += entries.len();
        self.write(Kind::Entries, entries)
    }

    fn write(&mut self, kind: Kind, content: &[u8]) -> Result<(), String> {
        self.pointer.last += 1;
        let written = self.objects.put(&self.name(self.pointer.last), kind.seal(content));
        written.map_err(|error| format!("cannot store its state: {error}"))
    }

    /// Removes what came before the snapshot. Call it once the pointer is committed.
    pub fn sweep(&mut self) {
        let first = self.pointer.first;
        if std::mem::replace(&mut self.swept_below, first) != first {
            let number = |name: &str| name.split_once('-')?.0.parse::<u64>().ok();
            self.objects.sweep(move |name| number(name).is_some_and(|number| number < first));
        }
    }
}

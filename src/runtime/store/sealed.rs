//! Files that are written whole or not at all, and that say what they are.
//!
//! The layout is eight bytes that name the kind, the format version, and a CRC-32 of the content, which follows.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::Path;

use super::{FORMAT, at};

pub(super) const HEADER: usize = 16;

#[derive(Clone, Copy)]
pub(in crate::runtime) enum Kind {
    Identity,
    Checkpoint,
    /// The beginning of a log's segment, with no content of its own.
    Segment,
    SinkPosition,
    SinkState,
    /// What a node of a cluster last found in its files.
    Loaded,
    /// The state of a partition's engines, and the entries that follow it.
    Snapshot,
    Entries,
    /// Events on their way to another engine.
    Parcel,
}

impl Kind {
    fn header(self, content: &[u8]) -> Vec<u8> {
        [&self.name()[..], &FORMAT.to_le_bytes(), &crc32fast::hash(content).to_le_bytes()].concat()
    }

    /// The same layout, for what is kept elsewhere than in a file.
    pub fn seal(self, content: &[u8]) -> Vec<u8> {
        [&self.header(content), content].concat()
    }

    pub fn unseal(self, mut bytes: Vec<u8>) -> io::Result<Vec<u8>> {
        check(&bytes, self)?;
        bytes.drain(..HEADER);
        Ok(bytes)
    }

    fn name(self) -> &'static [u8; 8] {
        match self {
            Kind::Identity => b"espialID",
            Kind::Checkpoint => b"espialCP",
            Kind::Segment => b"espialLG",
            Kind::SinkPosition => b"espialSP",
            Kind::SinkState => b"espialSS",
            Kind::Loaded => b"espialLF",
            Kind::Snapshot => b"espialSN",
            Kind::Entries => b"espialEN",
            Kind::Parcel => b"espialPC",
        }
    }
}

pub(in crate::runtime) fn write(path: &Path, kind: Kind, content: &[u8]) -> io::Result<()> {
    let draft = path.with_added_extension("tmp");
    let written = File::create(&draft).and_then(|mut file| {
        file.write_all(&kind.header(content))?;
        file.write_all(content)?;
        file.sync_all()?;
        fs::rename(&draft, path)?;
        File::open(path.with_file_name("."))?.sync_all()
    });
    if written.is_err() {
        fs::remove_file(&draft).ok();
    }
    at(path, written)
}

/// A later format gives an error of the kind `Unsupported`, and damage one of the kind `InvalidData`.
pub(in crate::runtime) fn read(path: &Path, kind: Kind) -> io::Result<Vec<u8>> {
    at(path, fs::read(path).and_then(|bytes| kind.unseal(bytes)))
}

pub(super) fn check(bytes: &[u8], kind: Kind) -> io::Result<()> {
    let damaged = |cause: &str| Err(io::Error::new(ErrorKind::InvalidData, cause));
    if bytes.len() < HEADER || !bytes.starts_with(kind.name()) {
        return damaged("the file is damaged, or is not one of espial's");
    }
    let word = |at: usize| u32::from_le_bytes([bytes[at], bytes[at + 1], bytes[at + 2], bytes[at + 3]]);
    match word(8) {
        FORMAT if word(12) == crc32fast::hash(&bytes[HEADER..]) => Ok(()),
        FORMAT => damaged("the file is damaged: its checksum is wrong"),
        other => {
            let cause = format!("the file is in format {other}, and this release reads format {FORMAT}");
            Err(io::Error::new(ErrorKind::Unsupported, cause))
        }
    }
}

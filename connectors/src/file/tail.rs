//! A place in a file that is still being written, and the lines that come after it.
//!
//! A place is known by the bytes before it. They are checked in the same read as each new line, so a file that was
//! truncated and has grown again is never taken for the old one, and a copy can be recognised under any name.

use std::fs::{File, Metadata};
use std::io::{self, Read};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use flate2::read::MultiGzDecoder;

use super::unpack::GZIP;

const FINGERPRINT: u64 = 1024;
/// Also the longest line.
pub(super) const CHUNK: usize = 1 << 20;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Place {
    pub offset: u64,
    pub inode: u64,
    /// Of the bytes before `offset`.
    pub checksum: u32,
    /// When the file had last been written, in nanoseconds.
    pub modified: i64,
}

pub(super) fn modified(file: &Metadata) -> i64 {
    file.mtime().saturating_mul(1_000_000_000).saturating_add(file.mtime_nsec())
}

pub(super) struct Tail {
    file: File,
    inflater: Option<MultiGzDecoder<File>>,
    /// As of the last look.
    pub metadata: Metadata,
    offset: u64,
    /// The bytes before `offset` that identify it, and then those that have been read after it.
    window: Vec<u8>,
}

impl Tail {
    /// At the file's start.
    pub fn open(path: &Path) -> io::Result<Tail> {
        // Opening a pipe would wait for a writer.
        if !path.metadata()?.is_file() {
            return Err(io::Error::other("it is not a file"));
        }
        let (file, mut mark) = (File::open(path)?, [0; 2]);
        let is_packed = file.read_exact_at(&mut mark, 0).is_ok() && mark == GZIP;
        let inflater = if is_packed { Some(MultiGzDecoder::new(file.try_clone()?)) } else { None };
        Ok(Tail { metadata: file.metadata()?, file, inflater, offset: 0, window: Vec::new() })
    }

    pub fn is_packed(&self) -> bool {
        self.inflater.is_some()
    }

    fn behind(&self) -> usize {
        self.offset.min(FINGERPRINT) as usize
    }

    pub fn place(&self) -> Place {
        let checksum = crc32fast::hash(&self.window[..self.behind()]);
        Place { offset: self.offset, inode: self.metadata.ino(), checksum, modified: modified(&self.metadata) }
    }

    /// Moves from the start to `offset`.
    pub fn skip_to(mut self, offset: u64) -> io::Result<Tail> {
        self.offset = offset;
        self.window.resize(self.behind(), 0);
        let start = offset - self.window.len() as u64;
        match &mut self.inflater {
            Some(inflater) => {
                io::copy(&mut inflater.take(start), &mut io::sink())?;
                inflater.read_exact(&mut self.window)?;
            }
            None => self.file.read_exact_at(&mut self.window, start)?,
        }
        Ok(self)
    }

    /// The file at `path`, if it holds `place`.
    pub fn resume(path: &Path, place: &Place) -> Option<Tail> {
        Tail::open(path).ok()?.skip_to(place.offset).ok().filter(|tail| tail.place().checksum == place.checksum)
    }

    /// Reads ahead, up to a chunk. Returns whether the file still holds what was taken from it.
    pub fn look(&mut self) -> io::Result<bool> {
        let (behind, metadata) = (self.behind(), self.file.metadata()?);
        if let Some(inflater) = &mut self.inflater {
            let room = behind + CHUNK - self.window.len();
            if let Err(error) = inflater.take(room as u64).read_to_end(&mut self.window) {
                tracing::warn!("the rest of a rotated file is lost, since its gzip data is damaged: {error}");
            }
            return Ok(true);
        }
        let Some(ahead) = metadata.len().checked_sub(self.offset) else { return Ok(false) };
        let mut window = vec![0; behind + ahead.min(CHUNK as u64) as usize];
        match self.file.read_exact_at(&mut window, self.offset - behind as u64) {
            Ok(()) if window[..behind] == self.window[..behind] => (self.window, self.metadata) = (window, metadata),
            Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => return Err(error),
            _ => return Ok(false),
        }
        Ok(true)
    }

    /// Where the bytes that have been read ahead begin, and those bytes.
    pub fn ahead(&self) -> (u64, &[u8]) {
        (self.offset, &self.window[self.behind()..])
    }

    /// Whether the bytes ahead are the rest of a line whose start has been taken or skipped.
    pub fn is_within_line(&self) -> bool {
        self.window[..self.behind()].last().is_some_and(|byte| !matches!(byte, b'\n' | 0))
    }

    pub fn take(&mut self, length: usize) {
        let taken = self.behind() + length;
        self.offset += length as u64;
        self.window.drain(..taken - self.behind());
    }
}

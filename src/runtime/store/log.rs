//! An append-only log of numbered items, in segment files named for their first item.
//!
//! After its header a segment holds frames. A frame is the number of its first item (8 bytes), the count of its items,
//! the length of its content, a CRC-32 of the content, a CRC-32 of these fields (4 bytes each), and the content.

use std::collections::VecDeque;
use std::fs::{self, File, OpenOptions};
use std::io::{self, BufReader, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use super::sealed::{self, Kind};
use super::{Pending, at, numbered};

const FRAME_HEADER: usize = 24;
const LARGEST_SEGMENT: u64 = 16 << 20;

#[derive(Clone, Copy)]
struct Header {
    first: u64,
    count: u32,
    length: u32,
    checksum: u32,
}

impl Header {
    fn to_bytes(self) -> Vec<u8> {
        let mut bytes = self.first.to_le_bytes().to_vec();
        bytes.extend([self.count, self.length, self.checksum].iter().flat_map(|word| word.to_le_bytes()));
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        bytes
    }

    fn parse(bytes: &[u8]) -> Option<Header> {
        let word = |at: usize| Some(u32::from_le_bytes(*bytes.get(at..)?.first_chunk()?));
        let first = u64::from_le_bytes(*bytes.first_chunk()?);
        let header = Header { first, count: word(8)?, length: word(12)?, checksum: word(16)? };
        (word(20)? == crc32fast::hash(&bytes[..20])).then_some(header)
    }

    /// The header at the start of `bytes`, if its frame is whole.
    fn of_whole_frame(bytes: &[u8]) -> Option<Header> {
        let header = Header::parse(bytes)?;
        let content = bytes[FRAME_HEADER..].get(..header.length as usize)?;
        (crc32fast::hash(content) == header.checksum).then_some(header)
    }

    fn end(self) -> u64 {
        self.first + u64::from(self.count)
    }
}

#[derive(Clone, Copy)]
pub(super) struct Limits {
    pub age: Duration,
    pub bytes: u64,
}

struct Segment {
    first: u64,
    path: PathBuf,
    bytes: u64,
    written: SystemTime,
}

pub(super) struct Log {
    dir: PathBuf,
    limits: Limits,
    closed: VecDeque<Segment>,
    active: Segment,
    file: File,
    /// When the active segment got its first frame.
    begun: SystemTime,
    end: u64,
}

impl Log {
    /// Makes an empty log whose first item will be `first`, unless there is a log already.
    pub fn create(dir: &Path, first: u64) -> io::Result<()> {
        at(dir, fs::create_dir_all(dir))?;
        if numbered(dir, "log")?.is_empty() { new_segment(dir, first).map(drop) } else { Ok(()) }
    }

    /// Cuts off a torn end. In a log that is forced to disk frame by frame (`synced`), only the last frame can be
    /// torn, and damage before it is an error.
    pub fn open(dir: &Path, limits: Limits, synced: bool) -> io::Result<Log> {
        let mut closed = VecDeque::new();
        for (first, path) in numbered(dir, "log")? {
            let metadata = at(&path, path.metadata())?;
            closed.push_back(Segment { first, path, bytes: metadata.len(), written: metadata.modified()? });
        }
        let mut active = at(dir, closed.pop_back().ok_or_else(|| io::Error::other("the log's files are missing")))?;
        let path = &active.path;
        let bytes = at(path, fs::read(path))?;
        at(path, sealed::check(&bytes[..bytes.len().min(sealed::HEADER)], Kind::Segment))?;
        let (mut whole, mut end) = (sealed::HEADER, active.first);
        while let Some(header) = Header::of_whole_frame(&bytes[whole..]).filter(|header| header.first == end) {
            whole += FRAME_HEADER + header.length as usize;
            end = header.end();
        }
        let file = at(path, OpenOptions::new().append(true).open(path))?;
        if whole < bytes.len() {
            // A frame's own content is not searched, since events could imitate a frame.
            let after = whole + Header::parse(&bytes[whole..]).map_or(1, |it| FRAME_HEADER + it.length as usize);
            if synced && (after..bytes.len()).any(|start| Header::of_whole_frame(&bytes[start..]).is_some()) {
                return at(path, Err(damage(whole as u64)));
            }
            tracing::warn!("{}: removed a torn end of {} bytes", path.display(), bytes.len() - whole);
            at(path, file.set_len(whole as u64))?;
        }
        // What a killed process left in the page cache is about to be acted on.
        at(path, file.sync_all())?;
        active.bytes = whole as u64;
        Ok(Log { dir: dir.to_owned(), limits, closed, begun: active.written, active, file, end })
    }

    /// The number of the first item that is kept.
    pub fn start(&self) -> u64 {
        self.closed.front().unwrap_or(&self.active).first
    }

    /// The number of the next item.
    pub fn end(&self) -> u64 {
        self.end
    }

    pub fn limits(&self) -> Limits {
        self.limits
    }

    /// The first item and the size of each segment.
    pub fn segments(&self) -> Vec<(u64, u64)> {
        self.closed.iter().chain([&self.active]).map(|segment| (segment.first, segment.bytes)).collect()
    }

    pub fn append(&mut self, items: &Pending) -> io::Result<()> {
        if items.count == 0 {
            return Ok(());
        }
        if self.active.bytes >= LARGEST_SEGMENT.min(self.limits.bytes / 8) && self.end > self.active.first {
            self.continue_at(self.end)?;
        }
        let length = u32::try_from(items.bytes.len()).map_err(|_| io::Error::other("one commit is over 4 GiB"))?;
        let header = Header { first: self.end, count: items.count, length, checksum: crc32fast::hash(&items.bytes) };
        let written = self.file.write_all(&header.to_bytes()).and_then(|()| self.file.write_all(&items.bytes));
        at(&self.active.path, written)?;
        self.active.bytes += (FRAME_HEADER + items.bytes.len()) as u64;
        self.active.written = SystemTime::now();
        if self.end == self.active.first {
            self.begun = self.active.written;
        }
        self.end = header.end();
        Ok(())
    }

    pub fn sync(&self) -> io::Result<()> {
        at(&self.active.path, self.file.sync_data())
    }

    /// Starts a new segment, whose first item will be `first`.
    pub fn continue_at(&mut self, first: u64) -> io::Result<()> {
        self.sync()?;
        let segment = new_segment(&self.dir, first)?;
        self.file = at(&segment.path, OpenOptions::new().append(true).open(&segment.path))?;
        self.closed.push_back(std::mem::replace(&mut self.active, segment));
        self.end = first;
        Ok(())
    }

    /// Removes the oldest segments while the log is over a limit, but no item from `needed` on.
    pub fn retain(&mut self, needed: u64) -> io::Result<()> {
        let older = |time: SystemTime, age: Duration| time.elapsed().is_ok_and(|elapsed| elapsed > age);
        if self.end > self.active.first && older(self.begun, self.limits.age / 4) {
            self.continue_at(self.end)?;
        }
        let mut bytes = self.active.bytes + self.closed.iter().map(|segment| segment.bytes).sum::<u64>();
        while let Some(oldest) = self.closed.front() {
            let end = self.closed.get(1).unwrap_or(&self.active).first;
            if end > needed || (bytes <= self.limits.bytes && !older(oldest.written, self.limits.age)) {
                break;
            }
            if let Err(error) = fs::remove_file(&oldest.path) {
                tracing::warn!("cannot remove {}: {error}", oldest.path.display());
            }
            bytes -= oldest.bytes;
            self.closed.pop_front();
        }
        Ok(())
    }
}

fn new_segment(dir: &Path, first: u64) -> io::Result<Segment> {
    let path = dir.join(format!("{first:020}.log"));
    sealed::write(&path, Kind::Segment, &[])?;
    Ok(Segment { first, path, bytes: sealed::HEADER as u64, written: SystemTime::now() })
}

fn damage(position: u64) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, format!("the file is damaged at byte {position}"))
}

#[derive(Clone, Default)]
pub(super) struct Frame {
    pub first: u64,
    pub count: u32,
    pub content: Vec<u8>,
}

/// Reads a log while it is written. Ask it only for items that are known to be written.
pub(super) struct Reader {
    dir: PathBuf,
    /// The segment last opened.
    first: Option<u64>,
    /// Its path, the file until its end or damage is reached, and the position in it.
    open: Option<(PathBuf, BufReader<File>, u64)>,
}

impl Reader {
    pub fn new(dir: PathBuf) -> Reader {
        Reader { dir, first: None, open: None }
    }

    /// The next frame with an item from `wanted` on. After an error of the kind `InvalidData` it goes on past the damage.
    pub fn next(&mut self, wanted: u64) -> io::Result<Option<Frame>> {
        loop {
            let Some((path, mut file, position)) = self.open.take() else {
                if self.open_segment(wanted)? {
                    continue;
                }
                return Ok(None);
            };
            let bytes = at(&path, read_up_to(&mut file, FRAME_HEADER))?;
            if bytes.is_empty() {
                continue;
            }
            let header = at(&path, Header::parse(&bytes).ok_or_else(|| damage(position)))?;
            let mut found = None;
            if header.end() > wanted {
                let content = at(&path, read_up_to(&mut file, header.length as usize))?;
                let intact = crc32fast::hash(&content) == header.checksum;
                let frame = Frame { first: header.first, count: header.count, content };
                found = Some(if intact { Ok(Some(frame)) } else { at(&path, Err(damage(position))) });
            } else {
                at(&path, file.seek_relative(header.length.into()))?;
            }
            self.open = Some((path, file, position + FRAME_HEADER as u64 + u64::from(header.length)));
            if let Some(found) = found {
                return found;
            }
        }
    }

    fn open_segment(&mut self, wanted: u64) -> io::Result<bool> {
        let mut later = numbered(&self.dir, "log")?;
        later.retain(|(first, _)| Some(*first) > self.first);
        let holding = later.partition_point(|(first, _)| *first <= wanted).saturating_sub(1);
        for (first, path) in later.drain(holding..) {
            let mut file = match File::open(&path) {
                // Retention has just removed it.
                Err(error) if error.kind() == ErrorKind::NotFound => continue,
                opened => BufReader::new(at(&path, opened)?),
            };
            self.first = Some(first);
            at(&path, read_up_to(&mut file, sealed::HEADER).and_then(|header| sealed::check(&header, Kind::Segment)))?;
            self.open = Some((path, file, sealed::HEADER as u64));
            return Ok(true);
        }
        Ok(false)
    }
}

fn read_up_to(file: &mut impl Read, length: usize) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(length);
    file.take(length as u64).read_to_end(&mut bytes).map(|_| bytes)
}

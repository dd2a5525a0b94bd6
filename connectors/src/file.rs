//! Reads files: text in any Unicode encoding, and inputs of one record a line, decoded ahead on other threads.

use std::borrow::Cow;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;
use std::sync::mpsc::{Receiver, sync_channel};
use std::sync::{Arc, Mutex};
use std::thread;

use encoding_rs_io::DecodeReaderBytesBuilder;

use crate::records::{Decoded, Decoding, Format, RecordDecoder};
use crate::time;

const PIECE: usize = 512 * 1024;
const LONGEST_LINE: usize = 16 << 20;

/// Honours a byte-order mark and removes it. Bytes without one pass unchanged.
fn unmarked<R: Read>(reader: R) -> impl Read {
    DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(reader)
}

pub(crate) fn to_utf8(bytes: &[u8]) -> Cow<'_, [u8]> {
    let mut converted = Vec::new();
    let marked = matches!(bytes, [0xef | 0xfe | 0xff, ..]) && unmarked(bytes).read_to_end(&mut converted).is_ok();
    if marked { Cow::Owned(converted) } else { Cow::Borrowed(bytes) }
}

/// Reads UTF-8, or UTF-16 with a byte-order mark.
pub fn to_text(bytes: &[u8]) -> Result<String, String> {
    let bytes = to_utf8(bytes);
    match str::from_utf8(&bytes) {
        Ok(text) => Ok(text.to_owned()),
        Err(error) => {
            let line = memchr::memchr_iter(b'\n', &bytes[..error.valid_up_to()]).count() + 1;
            Err(format!("line {line} is not UTF-8; save the text as UTF-8"))
        }
    }
}

/// Reads a whole file of text. An error names the file.
pub fn read_text(path: &Path) -> Result<String, String> {
    let text = std::fs::read(path).map_err(|error| error.to_string()).and_then(|bytes| to_text(&bytes));
    text.map_err(|cause| format!("cannot read {}: {cause}", path.display()))
}

/// A file, or standard input, read in pieces that end with a line.
pub struct Lines {
    reader: BufReader<Box<dyn Read + Send>>,
    first: Option<Piece>,
    partial_line: Vec<u8>,
}

struct Piece {
    text: Vec<u8>,
    /// Whether a line that was too long was skipped after `text`.
    overlong: bool,
}

impl Lines {
    /// `-` is standard input.
    pub fn open(path: &Path) -> io::Result<Lines> {
        let reader: Box<dyn Read + Send> = if path == Path::new("-") {
            Box::new(unmarked(io::stdin()))
        } else {
            Box::new(unmarked(File::open(path)?))
        };
        let mut lines =
            Lines { reader: BufReader::with_capacity(PIECE, reader), first: None, partial_line: Vec::new() };
        let mut first = Piece { text: Vec::new(), overlong: false };
        while first.text.trim_ascii().is_empty() && first.text.len() < PIECE && !first.overlong {
            let Some(more) = lines.next()? else { break };
            first.text.extend(more.text);
            first.overlong = more.overlong;
        }
        lines.first = Some(first);
        Ok(lines)
    }

    /// The first lines, to tell the format by.
    pub fn beginning(&self) -> &[u8] {
        self.first.as_ref().map_or(&[], |piece| piece.text.trim_ascii_start())
    }

    fn next(&mut self) -> io::Result<Option<Piece>> {
        if let Some(first) = self.first.take() {
            return Ok(Some(first));
        }
        let mut text = std::mem::take(&mut self.partial_line);
        let mut overlong = false;
        // Stops at the first read that ends a line, so that lines from a pipe are passed on as they come.
        loop {
            let buffered = self.reader.fill_buf()?;
            let length = buffered.len();
            if length == 0 && text.is_empty() {
                return Ok(None);
            }
            let whole = memchr::memrchr(b'\n', buffered).map_or(length, |end| end + 1);
            text.extend_from_slice(&buffered[..whole]);
            self.partial_line.extend_from_slice(&buffered[whole..]);
            self.reader.consume(length);
            if length == 0 || text.ends_with(b"\n") {
                break;
            }
            if text.len() > LONGEST_LINE {
                self.reader.skip_until(b'\n')?;
                (text, overlong) = (Vec::new(), true);
                break;
            }
        }
        Ok(Some(Piece { text, overlong }))
    }
}

/// A decoded piece, and the number of lines in it.
type Outcome = io::Result<(Decoded, u64)>;

fn decode(piece: &Piece, decoder: &mut RecordDecoder, now: i64) -> (Decoded, u64) {
    let mut lines = decoder.push_lines(&piece.text, now);
    if piece.overlong {
        lines += 1;
        decoder.reject(lines, format!("the line is longer than {} MiB", LONGEST_LINE >> 20));
    }
    (decoder.finish(), lines)
}

/// An input's batches in order, with rejected records placed by line number.
pub struct Batches {
    supply: Supply,
    lines_read: u64,
}

enum Supply {
    Inline(Lines, Box<RecordDecoder>),
    /// One receiver for each piece, in the order of the file.
    Ahead(Receiver<Receiver<Outcome>>),
}

impl Batches {
    /// With no `helpers`, decodes on the caller's thread.
    pub fn new(lines: Lines, decoding: &Decoding, helpers: usize) -> Batches {
        // A syslog line's year depends on the line before.
        let helpers = if matches!(decoding.format(), Format::Syslog(_)) { helpers.min(1) } else { helpers };
        if helpers == 0 {
            return Batches { supply: Supply::Inline(lines, Box::new(decoding.decoder())), lines_read: 0 };
        }
        let (queue, pieces) = sync_channel(2 * helpers + 2);
        let shared = Arc::new(Mutex::new((lines, queue)));
        for _ in 0..helpers {
            let (shared, mut decoder) = (shared.clone(), decoding.decoder());
            thread::spawn(move || {
                while let Ok(mut guard) = shared.lock() {
                    let Some(piece) = guard.0.next().transpose() else { return };
                    let (sender, receiver) = sync_channel(1);
                    if guard.1.send(receiver).is_err() {
                        return;
                    }
                    drop(guard);
                    sender.send(piece.map(|piece| decode(&piece, &mut decoder, time::now()))).ok();
                }
            });
        }
        Batches { supply: Supply::Ahead(pieces), lines_read: 0 }
    }
}

impl Iterator for Batches {
    type Item = io::Result<Decoded>;

    fn next(&mut self) -> Option<io::Result<Decoded>> {
        let outcome = match &mut self.supply {
            Supply::Inline(lines, decoder) => {
                lines.next().transpose()?.map(|piece| decode(&piece, decoder, time::now()))
            }
            Supply::Ahead(pieces) => {
                pieces.recv().ok()?.recv().unwrap_or_else(|_| Err(io::Error::other("a decoding thread failed")))
            }
        };
        Some(outcome.map(|(mut decoded, lines)| {
            decoded.rejects.iter_mut().for_each(|reject| reject.position += self.lines_read);
            self.lines_read += lines;
            decoded
        }))
    }
}

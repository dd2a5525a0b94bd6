//! Reads files: text in any Unicode encoding, and inputs of one record a line, decoded ahead on other threads.

use std::borrow::Cow;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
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
    is_file: bool,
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
        let is_file = path != Path::new("-") && path.is_file();
        let mut lines =
            Lines { reader: BufReader::with_capacity(PIECE, reader), first: None, partial_line: Vec::new(), is_file };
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

/// A decoded piece and the number of lines in it, or `None` at the end.
type Outcome = io::Result<Option<(Decoded, u64)>>;

fn decode(piece: io::Result<Option<Piece>>, decoder: &mut RecordDecoder) -> Outcome {
    Ok(piece?.map(|piece| {
        let mut lines = decoder.push_lines(&piece.text, time::now());
        if piece.overlong {
            lines += 1;
            decoder.reject(lines, format!("the line is longer than {} MiB", LONGEST_LINE >> 20));
        }
        (decoder.finish(), lines)
    }))
}

/// Threads take turns to read a piece, and queue a receiver for it, so that the queue is in the order of the file.
type Turn = Mutex<(Lines, SyncSender<Receiver<Outcome>>)>;

/// Decodes the next piece, if it can have a place in the queue. Returns whether it did.
fn take_turn(turn: &Turn, decoder: &mut RecordDecoder, wait: bool) -> bool {
    let Some(mut guard) = (if wait { turn.lock().ok() } else { turn.try_lock().ok() }) else { return false };
    let (sender, receiver) = sync_channel(1);
    if !(if wait { guard.1.send(receiver).is_ok() } else { guard.1.try_send(receiver).is_ok() }) {
        return false;
    }
    let piece = guard.0.next();
    drop(guard);
    let more = matches!(piece, Ok(Some(_)));
    sender.send(decode(piece, decoder)).is_ok() && more
}

/// An input's batches in order, with rejected records placed by line number.
pub struct Batches {
    supply: Supply,
    decoder: RecordDecoder,
    lines_read: u64,
}

enum Supply {
    Inline(Lines),
    /// With a `turn`, the caller decodes too rather than wait.
    Ahead {
        queue: Receiver<Receiver<Outcome>>,
        turn: Option<Arc<Turn>>,
    },
}

impl Batches {
    /// With no `helpers`, decodes on the caller's thread.
    pub fn new(lines: Lines, decoding: &Decoding, helpers: usize) -> Batches {
        if helpers == 0 {
            return Batches { supply: Supply::Inline(lines), decoder: decoding.decoder(), lines_read: 0 };
        }
        // A syslog line's year depends on the line before, and a read from a pipe may wait long.
        let shared = matches!(decoding.format(), Format::Json);
        let (helpers, caller_helps) = (if shared { helpers } else { 1 }, shared && lines.is_file);
        let (sender, queue) = sync_channel(2 * helpers + 4);
        let turn = Arc::new(Mutex::new((lines, sender)));
        for _ in 0..helpers {
            let (turn, mut decoder) = (turn.clone(), decoding.decoder());
            thread::spawn(move || while take_turn(&turn, &mut decoder, true) {});
        }
        let supply = Supply::Ahead { queue, turn: caller_helps.then_some(turn) };
        Batches { supply, decoder: decoding.decoder(), lines_read: 0 }
    }

    fn next_piece(&mut self) -> Outcome {
        match &mut self.supply {
            Supply::Inline(lines) => decode(lines.next(), &mut self.decoder),
            Supply::Ahead { queue, turn } => {
                let failed = |_| io::Error::other("a decoding thread failed");
                let next = queue.recv().map_err(failed)?;
                loop {
                    if let Ok(outcome) = next.try_recv() {
                        return outcome;
                    }
                    if !turn.as_ref().is_some_and(|turn| take_turn(turn, &mut self.decoder, false)) {
                        return next.recv().map_err(failed)?;
                    }
                }
            }
        }
    }
}

impl Iterator for Batches {
    type Item = io::Result<Decoded>;

    fn next(&mut self) -> Option<io::Result<Decoded>> {
        Some(self.next_piece().transpose()?.map(|(mut decoded, lines)| {
            decoded.rejects.iter_mut().for_each(|reject| reject.position += self.lines_read);
            self.lines_read += lines;
            decoded
        }))
    }
}

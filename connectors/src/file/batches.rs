//! An input's records as batches, decoded ahead on other threads.
//!
//! The first records are decoded alone, since they settle how the input spells its dates and numbers.

use std::io;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread;
use std::time::{Duration, Instant};

use super::csv::Csv;
use super::input::{FileFormat, Input};
use super::items::Items;
use super::lines::Lines;
use super::piece::{self, Cutter, Piece};
use crate::records::{Decoded, Decoding, Format, RecordDecoder};
use crate::time::FirstTime;

/// Decoded pieces that may wait, beyond two for each helper. They cover the time for which a busy host stops a thread.
const SLACK: usize = 14;
/// About as long as reading a piece takes.
const BRIEF: Duration = Duration::from_micros(500);

struct Pieces {
    input: Input,
    cutter: Box<dyn Cutter>,
}

impl Pieces {
    /// The records before a fault are given before it.
    fn next(&mut self) -> io::Result<Option<Piece>> {
        loop {
            let ended = matches!(self.input.end, Some(Ok(())));
            if let Some(piece) = self.cutter.cut(&mut self.input.text, ended)? {
                return Ok(Some(piece));
            }
            match self.input.end.take() {
                None => self.input.read_more(),
                Some(end) => {
                    (self.input.end, self.input.text, self.cutter) =
                        (Some(Ok(())), Vec::new(), Box::new(Lines::default()));
                    return end.map(|()| None);
                }
            }
        }
    }
}

/// A decoded piece and the lines by which it moves later positions, or `None` at the end.
type Outcome = io::Result<Option<(Decoded, u64)>>;

/// Threads take turns to read a piece, and queue a receiver for it, so that the queue is in the order of the file.
type Turn = Mutex<(Pieces, SyncSender<Receiver<Outcome>>)>;

/// Waits without sleeping, since on a busy host a processor that has gone idle takes longer than this to wake.
fn lock_briefly<T>(mutex: &Mutex<T>) -> Option<MutexGuard<'_, T>> {
    let began = Instant::now();
    loop {
        match mutex.try_lock() {
            Err(_) if began.elapsed() < BRIEF => thread::yield_now(),
            outcome => return outcome.ok(),
        }
    }
}

/// Decodes the next piece, if it can have a place in the queue. Returns whether it did.
fn take_turn(turn: &Turn, decoder: &mut RecordDecoder, wait: bool) -> bool {
    let Some(mut guard) = lock_briefly(turn).or_else(|| wait.then(|| turn.lock().ok())?) else { return false };
    let (sender, receiver) = sync_channel(1);
    if !(if wait { guard.1.send(receiver).is_ok() } else { guard.1.try_send(receiver).is_ok() }) {
        return false;
    }
    let piece = guard.0.next();
    drop(guard);
    let more = matches!(piece, Ok(Some(_)));
    sender.send(piece.map(|piece| piece.map(|piece| piece.decode(decoder)))).is_ok() && more
}

/// Batches in order, with their records placed by line number. An error is the last item.
pub struct Batches {
    supply: Supply,
    decoding: Decoding,
    decoder: RecordDecoder,
    helpers: usize,
    lines_read: u64,
}

enum Supply {
    Unsettled(Pieces),
    Inline(Pieces),
    /// With a `turn`, the caller decodes too rather than wait.
    Ahead {
        queue: Receiver<Receiver<Outcome>>,
        turn: Option<Arc<Turn>>,
    },
    Ended,
}

impl Batches {
    /// CSV is decoded as JSON is. With no `helpers`, all is done on the caller's thread.
    pub fn new(input: Input, format: FileFormat, decoding: &Decoding, helpers: usize) -> Batches {
        let cutter: Box<dyn Cutter> = match format {
            FileFormat::Csv => Box::new(Csv::new(decoding)),
            FileFormat::Json if !input.has_json_lines() => Box::new(Items::default()),
            FileFormat::Json | FileFormat::Syslog => Box::new(Lines::default()),
        };
        let (pieces, mut decoding) = (Pieces { input, cutter }, decoding.clone());
        decoding.spelling.first_time = FirstTime::Awaited;
        let supply = Supply::Unsettled(pieces);
        let mut batches = Batches { supply, decoder: decoding.decoder(), decoding, helpers, lines_read: 0 };
        if format == FileFormat::Syslog {
            batches.start_helpers();
        }
        batches
    }

    fn start_helpers(&mut self) {
        let Supply::Unsettled(pieces) = std::mem::replace(&mut self.supply, Supply::Ended) else { return };
        if self.helpers == 0 {
            return self.supply = Supply::Inline(pieces);
        }
        // A syslog line's year depends on the line before, and a read from a pipe may wait long.
        let shared = matches!(self.decoding.format(), Format::Json);
        let (helpers, is_file) = (if shared { self.helpers } else { 1 }, pieces.input.progress().size.is_some());
        let (sender, queue) = sync_channel(2 * helpers + SLACK);
        let turn = Arc::new(Mutex::new((pieces, sender)));
        for _ in 0..helpers {
            let (turn, mut decoder) = (turn.clone(), self.decoding.decoder());
            thread::spawn(move || while take_turn(&turn, &mut decoder, true) {});
        }
        self.supply = Supply::Ahead { queue, turn: (shared && is_file).then_some(turn) };
    }

    fn settle(&mut self, piece: &Piece) -> (Decoded, u64) {
        let outcome = piece.decode(&mut self.decoder);
        let spelling = self.decoder.spelling();
        if outcome.0.times.is_empty() && !spelling.clues.doubt {
            return outcome;
        }
        let again = spelling.settle();
        self.decoding.spelling = *spelling;
        self.start_helpers();
        if again { piece.decode(&mut self.decoder) } else { outcome }
    }

    fn next_piece(&mut self) -> Outcome {
        match &mut self.supply {
            Supply::Unsettled(pieces) => Ok(pieces.next()?.map(|piece| self.settle(&piece))),
            Supply::Inline(pieces) => Ok(pieces.next()?.map(|piece| piece.decode(&mut self.decoder))),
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
            Supply::Ended => Ok(None),
        }
    }
}

impl Iterator for Batches {
    type Item = io::Result<Decoded>;

    fn next(&mut self) -> Option<io::Result<Decoded>> {
        let outcome = self.next_piece();
        if !matches!(outcome, Ok(Some(_))) {
            self.supply = Supply::Ended;
        }
        Some(outcome.transpose()?.map(|(mut decoded, lines)| {
            piece::positions(&mut decoded).for_each(|position| *position += self.lines_read);
            self.lines_read += lines;
            decoded
        }))
    }
}

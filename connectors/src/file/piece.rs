//! A part of an input, with one record to a line. CSV and JSON arrays are rewritten as such lines of JSON, so that
//! pieces of any format can be decoded apart, and by one set of rules.

use std::io;

use crate::records::{Decoded, RecordDecoder};
use crate::{text, time};

pub(super) const LONGEST_RECORD: usize = 16 << 20;

/// Cuts an input's text into pieces.
pub(super) trait Cutter: Send {
    /// Takes from `text` what it can use. With `ended`, no more will come: it is called until it gives nothing.
    fn cut(&mut self, text: &mut Vec<u8>, ended: bool) -> io::Result<Option<Piece>>;
}

#[derive(Default)]
pub(super) struct Piece {
    pub text: Vec<u8>,
    /// `text` is the start of one line that was too long.
    pub overlong: bool,
    /// For rewritten records, the line on which each began.
    lines: Vec<u64>,
    /// For an array, the items before this piece.
    pub earlier_items: Option<u64>,
    pub has_semicolons: bool,
    /// Records that could not be rewritten, each with its place in the piece, its fault and its start.
    faults: Vec<(u64, String, String)>,
}

impl Piece {
    pub fn of_lines(text: Vec<u8>, overlong: bool) -> Piece {
        Piece { text, overlong, ..Piece::default() }
    }

    /// Ends the record that has been appended to `text`.
    pub fn end_record(&mut self, line: u64) {
        self.text.push(b'\n');
        self.lines.push(line);
    }

    pub fn reject(&mut self, line: u64, cause: String, record: &[u8]) {
        self.end_record(line);
        self.faults.push((self.lines.len() as u64, cause, text::excerpt(record)));
    }

    pub fn unless_empty(self) -> Option<Piece> {
        (!self.text.is_empty()).then_some(self)
    }

    /// Positions are line numbers. Where they count from this piece's start, its number of lines comes with them.
    pub fn decode(&self, decoder: &mut RecordDecoder) -> (Decoded, u64) {
        if self.overlong {
            decoder.push_overlong(&self.text, LONGEST_RECORD, 1, time::now());
            return (decoder.finish(), 1);
        }
        decoder.spelling().doubts_point |= self.has_semicolons;
        let lines = decoder.push_lines(&self.text, time::now());
        for (place, cause, record) in &self.faults {
            decoder.reject_record(*place, cause.clone(), record.as_bytes());
        }
        let mut decoded = decoder.finish();
        if self.lines.is_empty() {
            return (decoded, lines);
        }
        for reject in &mut decoded.rejects {
            if let Some(earlier) = self.earlier_items {
                reject.cause = format!("item {}: {}", earlier + reject.position, reject.cause);
            }
        }
        positions(&mut decoded).for_each(|position| *position = self.lines[*position as usize - 1]);
        (decoded, 0)
    }
}

pub(super) fn positions(decoded: &mut Decoded) -> impl Iterator<Item = &mut u64> {
    let of_rejects = decoded.rejects.iter_mut().map(|reject| &mut reject.position);
    of_rejects.chain(&mut decoded.notes.positions).chain(decoded.notes.remarks.iter_mut().map(|(position, _)| position))
}

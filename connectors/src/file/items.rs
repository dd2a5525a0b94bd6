//! Finds the records in JSON that is not one to a line: an array's items, or objects one after another.
//!
//! It follows only brackets and quotes, and leaves the rest to the decoder, so that a damaged item is rejected alone.

use std::io;

use super::piece::{Cutter, LONGEST_RECORD, Piece};

#[derive(Default)]
pub(super) struct Items {
    lines_ended: u64,
    in_array: bool,
    /// The records so far.
    count: u64,
    item: Option<Item>,
    bytes: Vec<u8>,
}

struct Item {
    line: u64,
    first: u8,
    depth: usize,
    quoted: bool,
    escaped: bool,
    /// The last byte outside strings that was not white space.
    last: u8,
}

impl Item {
    /// Whether the item is over before `byte`, though no bracket has closed it.
    fn ends_before(&self, byte: u8, in_array: bool) -> bool {
        match self.first {
            // In an object only a colon leads to another, so a closing brace is missing.
            b'{' => byte == b'{' && !self.quoted && self.depth == 1 && self.last != b':',
            b'[' => false,
            b'/' | b'#' | b'`' => byte == b'\n',
            _ => byte == b'\n' || (in_array && !self.quoted && matches!(byte, b',' | b']')),
        }
    }

    /// Returns whether `byte` closes the item.
    fn take(&mut self, byte: u8) -> bool {
        if self.quoted {
            // No string holds a line end, so its closing quote is missing.
            self.quoted = byte != b'\n' && (byte != b'"' || self.escaped);
            self.escaped = byte == b'\\' && !self.escaped;
            return false;
        }
        match byte {
            b'"' => self.quoted = true,
            b'{' | b'[' => self.depth += 1,
            b'}' | b']' => self.depth = self.depth.saturating_sub(1),
            _ if byte.is_ascii_whitespace() => return false,
            _ => {}
        }
        self.last = byte;
        self.depth == 0 && matches!(self.first, b'{' | b'[')
    }
}

impl Items {
    fn take(&mut self, byte: u8, piece: &mut Piece) {
        if self.item.as_ref().is_some_and(|item| item.ends_before(byte, self.in_array)) {
            self.end_item(piece);
        }
        if self.item.is_none() {
            match byte {
                b',' | b' ' | b'\t' | b'\r' | b'\n' => return,
                b'[' if !self.in_array => return self.in_array = true,
                b']' if self.in_array => return self.in_array = false,
                _ => {}
            }
        }
        let line = self.lines_ended + 1;
        let item =
            self.item.get_or_insert(Item { line, first: byte, depth: 0, quoted: false, escaped: false, last: 0 });
        if self.bytes.len() <= LONGEST_RECORD {
            // A carriage return is white space between values and an error in a string, as a line end is.
            self.bytes.push(if byte == b'\n' { b'\r' } else { byte });
        }
        if item.take(byte) {
            self.end_item(piece);
        }
    }

    fn end_item(&mut self, piece: &mut Piece) {
        let Some(item) = self.item.take() else { return };
        if self.bytes.len() > LONGEST_RECORD {
            piece.reject(item.line, format!("the record is longer than {} MiB", LONGEST_RECORD >> 20), &self.bytes);
        } else {
            piece.text.extend_from_slice(&self.bytes);
            piece.end_record(item.line);
        }
        self.bytes.clear();
        self.count += 1;
    }
}

impl Cutter for Items {
    fn cut(&mut self, text: &mut Vec<u8>, ended: bool) -> io::Result<Option<Piece>> {
        let (mut piece, earlier) = (Piece::default(), self.count);
        for byte in text.drain(..) {
            self.take(byte, &mut piece);
            self.lines_ended += u64::from(byte == b'\n');
        }
        if ended {
            self.end_item(&mut piece);
        }
        // Where a line holds many, its number does not say which is meant.
        piece.earlier_items = (self.count > self.lines_ended + 1).then_some(earlier);
        match piece.unless_empty() {
            None if ended && self.in_array => {
                Err(io::Error::other("its array is never closed, so it may be cut short"))
            }
            piece => Ok(piece),
        }
    }
}

//! Splits a CSV record into cells. A quote that was left open must not take the records after it.

use csv_core::{ReadFieldResult, Reader, ReaderBuilder, Terminator};

const MOST_LINES: usize = 1000;

pub(super) struct Cells {
    reader: Reader,
    pub delimiter: u8,
    bytes: Vec<u8>,
    ends: Vec<usize>,
}

pub(super) enum Split {
    /// The record took this many bytes.
    Whole(usize),
    /// A quote is open where the text ends.
    Open,
    Broken,
}

impl Cells {
    pub fn new(delimiter: u8) -> Cells {
        let reader = ReaderBuilder::new().delimiter(delimiter).terminator(Terminator::Any(b'\n')).build();
        Cells { reader, delimiter, bytes: Vec::new(), ends: Vec::new() }
    }

    /// Reads the first record of `text`, which is whole lines and does not begin with a blank one.
    pub fn split(&mut self, text: &[u8]) -> Split {
        let mut line_ends = memchr::memchr_iter(b'\n', text).map(|end| end + 1);
        match self.read(&text[..line_ends.next().unwrap_or(text.len())]) {
            Split::Open => {}
            outcome => return outcome,
        }
        let limit = line_ends.nth(MOST_LINES - 2);
        match self.read(&text[..limit.unwrap_or(text.len())]) {
            Split::Open if limit.is_some() => Split::Broken,
            outcome => outcome,
        }
    }

    fn read(&mut self, text: &[u8]) -> Split {
        self.reader.reset();
        self.ends.clear();
        self.bytes.resize(self.bytes.len().max(text.len() + 1), 0);
        let (mut taken, mut written) = (0, 0);
        loop {
            // A quote after a space still opens its cell.
            taken += text[taken..].iter().take_while(|byte| **byte == b' ').count();
            let (outcome, length, wrote) = self.reader.read_field(&text[taken..], &mut self.bytes[written..]);
            let ReadFieldResult::Field { record_end } = outcome else { return Split::Open };
            let cell = &text[taken..taken + length.saturating_sub(1)];
            let is_closed =
                || cell.trim_ascii_end().ends_with(b"\"") && memchr::memchr_iter(b'"', cell).count().is_multiple_of(2);
            if cell.contains(&b'\n') && !is_closed() {
                return Split::Broken;
            }
            (taken, written) = (taken + length, written + wrote);
            self.ends.push(written);
            if record_end {
                return Split::Whole(taken);
            }
        }
    }

    /// The cells of the last record, without the space around them.
    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        let starts = std::iter::once(&0).chain(&self.ends);
        starts.zip(&self.ends).map(|(start, end)| match self.bytes[*start..*end].trim_ascii() {
            cell @ ([0x80..=0xff, ..] | [.., 0x80..=0xff]) => {
                str::from_utf8(cell).map_or(cell, |text| text.trim().as_bytes())
            }
            cell => cell,
        })
    }

    pub fn len(&self) -> usize {
        self.ends.len()
    }

    /// The cells up to the last that is not empty.
    pub fn used(&self) -> usize {
        self.iter().enumerate().filter(|(_, cell)| !cell.is_empty()).last().map_or(0, |(index, _)| index + 1)
    }
}

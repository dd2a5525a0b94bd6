//! Rewrites the rows of a CSV file as JSON objects, whose values are the cells' text.

mod cells;
mod header;

use std::io;

use arrow::datatypes::{Fields, SchemaRef};
use cells::Split;
use header::{Header, SEARCHED_LINES};

use super::lines::Lines;
use super::piece::{Cutter, LONGEST_RECORD, Piece};
use crate::records::Decoding;

pub(super) struct Csv {
    /// The declared fields, and the time fields that are not declared.
    fields: Fields,
    declared: SchemaRef,
    lines: Lines,
    /// Whole lines that wait for the header to be found, or for a quote to close.
    waiting: Vec<u8>,
    lines_taken: u64,
    header: Option<Header>,
}

fn count_lines(text: &[u8]) -> usize {
    memchr::memchr_iter(b'\n', text).count()
}

impl Csv {
    pub fn new(decoding: &Decoding) -> Csv {
        let (fields, declared) = (decoding.schema.fields().clone(), decoding.declared.clone());
        Csv { fields, declared, lines: Lines::default(), waiting: Vec::new(), lines_taken: 0, header: None }
    }

    /// Unless it is `last`, a doubtful header is left until more lines have come.
    fn find_header(&mut self, last: bool) -> io::Result<()> {
        let last = last || count_lines(&self.waiting) >= SEARCHED_LINES;
        let is_sure = |header: &Header| 2 * header.columns.iter().flatten().count() > self.declared.fields().len();
        match Header::find(&self.waiting, &self.fields).filter(|header| last || is_sure(header)) {
            Some(Header { contested: Some(field), .. }) => {
                Err(io::Error::other(format!("its header has more than one column for the field `{field}`")))
            }
            Some(header) => {
                self.lines_taken += count_lines(self.waiting.drain(..header.end).as_slice()) as u64;
                self.header = Some(header);
                Ok(())
            }
            None if last && !self.waiting.trim_ascii().is_empty() => {
                let names = Vec::from_iter(self.declared.fields().iter().map(|field| field.name().as_str()));
                Err(io::Error::other(format!(
                    "it is read as CSV, but none of its first lines is a header with any of the fields {}",
                    names.join(", ")
                )))
            }
            None => Ok(()),
        }
    }

    fn rewrite(&mut self, last: bool, piece: &mut Piece) {
        let Some(header) = &mut self.header else { return };
        piece.has_semicolons = header.cells.delimiter == b';';
        let mut rest = &self.waiting[..];
        while let Some(end) = memchr::memchr(b'\n', rest) {
            let (line, number, mut length) = (rest[..end].trim_ascii(), self.lines_taken + 1, end + 1);
            // Files that were joined repeat the header.
            if !line.is_empty() && line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line) != header.line {
                match header.cells.split(rest) {
                    Split::Whole(taken) => {
                        length = taken;
                        rewrite_row(header, number, &rest[..taken], piece);
                    }
                    Split::Open if !last && rest.len() <= LONGEST_RECORD => break,
                    Split::Open | Split::Broken => piece.reject(number, "a quote is never closed".into(), line),
                }
            }
            self.lines_taken += count_lines(&rest[..length]) as u64;
            rest = &rest[length..];
        }
        self.waiting.drain(..self.waiting.len() - rest.len());
    }
}

impl Cutter for Csv {
    fn cut(&mut self, text: &mut Vec<u8>, ended: bool) -> io::Result<Option<Piece>> {
        let (mut piece, lines) = (Piece::default(), self.lines.cut(text, ended)?);
        let overlong = lines.as_ref().filter(|lines| lines.overlong);
        if let Some(lines) = lines.as_ref().filter(|lines| !lines.overlong) {
            self.waiting.extend_from_slice(&lines.text);
            self.waiting.extend((!lines.text.ends_with(b"\n")).then_some(b'\n'));
        }
        let last = overlong.is_some() || (ended && text.is_empty());
        if self.header.is_none() {
            self.find_header(last)?;
        }
        self.rewrite(last, &mut piece);
        if let Some(line) = overlong {
            self.lines_taken += 1;
            piece.reject(self.lines_taken, format!("the line is longer than {} MiB", LONGEST_RECORD >> 20), &line.text);
        }
        match piece.unless_empty() {
            None if ended && !last => self.cut(text, ended),
            piece => Ok(piece),
        }
    }
}

fn rewrite_row(header: &Header, line: u64, row: &[u8], piece: &mut Piece) {
    let (cells, used) = (&header.cells, header.cells.used());
    if used == 0 {
        return;
    }
    if cells.len() < header.named || used > header.width {
        let cause = match row.starts_with(b"```") {
            true => "the line is a Markdown code fence".into(),
            false => format!("the header has {} cells, and the row {}", header.width, cells.len()),
        };
        return piece.reject(line, cause, row);
    }
    let json = &mut piece.text;
    json.push(b'{');
    for (cell, column) in cells.iter().zip(&header.columns) {
        let Some(column) = column.as_ref().filter(|_| !cell.is_empty()) else { continue };
        json.extend_from_slice(column.key.as_bytes());
        if column.is_nested && matches!(cell, [b'{' | b'[', ..]) && is_json(cell) {
            json.extend(cell.iter().map(|byte| if *byte == b'\n' { b' ' } else { *byte }));
        } else {
            write_string(cell, json);
        }
        json.push(b',');
    }
    json.pop_if(|last| *last == b',');
    json.push(b'}');
    piece.end_record(line);
}

fn is_json(cell: &[u8]) -> bool {
    let mut json = jiter::Jiter::new(cell);
    json.next_skip().and_then(|()| json.finish()).is_ok()
}

/// Bytes that are not UTF-8 stay as they are, for the decoder to mend and to speak of.
fn write_string(cell: &[u8], json: &mut Vec<u8>) {
    json.push(b'"');
    for (at, byte) in cell.iter().enumerate() {
        match byte {
            b'"' | b'\\' => json.extend([b'\\', *byte]),
            b'\r' if cell.get(at + 1) == Some(&b'\n') => {}
            ..b' ' => json.extend(format!("\\u{byte:04x}").bytes()),
            _ => json.push(*byte),
        }
    }
    json.push(b'"');
}

//! A record's text apart from its values.
//!
//! A program writes all its records alike, and most of a parser's time goes into their keys. So a record is first
//! tried against the layout of an earlier one, where one comparison stands for a comma, a key and a colon.

use jiter::{Jiter, JiterError};

use super::column::Members;
use super::plain;
use crate::conventions::Spelling;
use crate::text::first_line;

pub(super) struct Layout {
    /// The text before each value, and the value's column.
    steps: Vec<(Literal, Option<usize>)>,
    absent: Vec<usize>,
}

struct Literal {
    text: Box<[u8]>,
    /// The first 16 bytes as a number, and the bits of it that count.
    head: (u128, u128),
}

impl Literal {
    fn new(text: &[u8]) -> Literal {
        let (mut bytes, mut mask) = ([0; 16], [0; 16]);
        let length = text.len().min(16);
        bytes[..length].copy_from_slice(&text[..length]);
        mask[..length].fill(0xff);
        Literal { text: text.into(), head: (u128::from_le_bytes(bytes), u128::from_le_bytes(mask)) }
    }

    #[inline]
    fn strip<'t>(&self, text: &'t [u8]) -> Option<&'t [u8]> {
        match text.first_chunk().filter(|_| self.text.len() <= 16) {
            Some(head) => (u128::from_le_bytes(*head) & self.head.1 == self.head.0).then(|| &text[self.text.len()..]),
            None => text.strip_prefix(&*self.text),
        }
    }
}

impl Layout {
    /// `None` for a record with no keys, with a declared one twice, or with a line end between its values.
    pub fn of(record: &[u8], members: &Members, spelling: &Spelling) -> Result<Option<Layout>, JiterError> {
        let mut layout = Layout { steps: Vec::new(), absent: (0..members.len()).collect() };
        let (mut json, mut end) = (Jiter::new(record), 0);
        let mut key = json.next_object()?;
        while let Some(name) = key {
            let column = members.position(name, spelling);
            if let Some(column) = column {
                let Ok(at) = layout.absent.binary_search(&column) else { return Ok(None) };
                layout.absent.remove(at);
            }
            let peek = json.peek()?;
            let before = &record[end..json.current_index()];
            if before.contains(&b'\n') {
                return Ok(None);
            }
            layout.steps.push((Literal::new(before), column));
            json.known_skip(peek)?;
            end = json.current_index();
            key = json.next_key()?;
        }
        Ok((!layout.steps.is_empty()).then_some(layout))
    }

    /// Appends the record with which `all` begins, if it is valid and has this layout, and returns its length with any
    /// line end. Otherwise a part of it may be left to truncate. Unless `is_one`, other lines follow the record's.
    #[inline]
    pub fn read(&self, all: &[u8], mut is_one: bool, members: &mut Members, spelling: &mut Spelling) -> Option<usize> {
        let (mut text, mut end) = (all, all.len());
        for (literal, column) in &self.steps {
            text = literal.strip(text)?;
            let length = match column.map_or_else(|| plain::skip(text), |column| members.read_plain(column, text)) {
                Some(length) => length,
                None => {
                    // A plain value stops at a line end by itself, but the parser would read on.
                    if !std::mem::replace(&mut is_one, true) {
                        let line = first_line(text);
                        (end, text) = (end - text.len() + line.len(), line);
                    }
                    parse(*column, text, members, spelling)?
                }
            };
            text = &text[length..];
        }
        let rest = match text {
            b"}" => &[],
            [b'}', b'\n', rest @ ..] | [b'}', b'\r', b'\n', rest @ ..] => rest,
            _ => return None,
        };
        self.absent.iter().for_each(|column| members.push_null(*column));
        Some(end - rest.len())
    }
}

#[inline(never)]
fn parse(column: Option<usize>, text: &[u8], members: &mut Members, spelling: &mut Spelling) -> Option<usize> {
    match column {
        Some(column) => members.parse_value(column, text, spelling),
        None => {
            let mut json = Jiter::new(text);
            json.next_skip().ok().map(|()| json.current_index())
        }
    }
}

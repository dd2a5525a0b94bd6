//! A record's text apart from its values.
//!
//! A program writes all its records alike, and most of a parser's time goes into their keys. So a record is first
//! tried against the layout of an earlier one, where one comparison stands for a comma, a key and a colon.

use jiter::{Jiter, JiterError};

use super::column::Members;
use crate::conventions::Spelling;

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
    /// `None` for a record with no keys, or with a declared one twice.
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
            layout.steps.push((Literal::new(&record[end..json.current_index()]), column));
            json.known_skip(peek)?;
            end = json.current_index();
            key = json.next_key()?;
        }
        Ok((!layout.steps.is_empty()).then_some(layout))
    }

    /// Appends a record that is valid and has this layout. Otherwise a part of it may be left to truncate.
    #[inline]
    pub fn read(&self, mut text: &[u8], members: &mut Members, spelling: &mut Spelling) -> Option<()> {
        for (literal, column) in &self.steps {
            text = literal.strip(text)?;
            let length = match column {
                Some(column) => members.read_value(*column, text, spelling)?,
                None => {
                    let mut json = Jiter::new(text);
                    json.next_skip().ok().map(|()| json.current_index())?
                }
            };
            text = &text[length..];
        }
        text.strip_prefix(b"}").filter(|rest| matches!(*rest, [] | b"\n" | b"\r\n"))?;
        self.absent.iter().for_each(|column| members.push_null(*column));
        Some(())
    }
}

//! Cuts text after its last whole line.

use std::io;
use std::mem::{replace, take};

use super::piece::{Cutter, LONGEST_RECORD, Piece};

/// What is kept of a line that is too long.
pub(super) const KEPT_START: usize = 64 * 1024;

#[derive(Default)]
pub(super) struct Lines {
    /// The bytes that are known to hold no line end.
    searched: usize,
    skipping: bool,
}

impl Cutter for Lines {
    fn cut(&mut self, text: &mut Vec<u8>, ended: bool) -> io::Result<Option<Piece>> {
        if self.skipping {
            let end = memchr::memchr(b'\n', text);
            text.drain(..end.map_or(text.len(), |end| end + 1));
            self.skipping = end.is_none();
        }
        let searched = take(&mut self.searched);
        let whole = memchr::memrchr(b'\n', &text[searched..]).map(|end| searched + end + 1);
        Ok(match whole {
            Some(length) => {
                let rest = text.split_off(length);
                Some(Piece::of_lines(replace(text, rest), false))
            }
            None if text.len() > LONGEST_RECORD => {
                self.skipping = true;
                Some(Piece::of_lines(take(text)[..KEPT_START].to_vec(), true))
            }
            None if ended => Piece::of_lines(take(text), false).unless_empty(),
            None => {
                self.searched = text.len();
                None
            }
        })
    }
}

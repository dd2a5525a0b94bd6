//! Reads the parts of a date or time, one after another.

use chrono::NaiveTime;

/// The text that is still to be read. A step that fails may have moved it, except in `attempt`.
#[derive(Clone, Copy)]
pub(crate) struct Cursor<'a>(pub &'a str);

impl<'a> Cursor<'a> {
    /// Moves only if `step` succeeds.
    pub fn attempt<T>(&mut self, step: impl FnOnce(&mut Self) -> Option<T>) -> Option<T> {
        let mut ahead = *self;
        let found = step(&mut ahead)?;
        *self = ahead;
        Some(found)
    }

    pub fn take<const N: usize>(&mut self, any: [char; N]) -> Option<()> {
        self.0 = self.0.strip_prefix(any)?;
        Some(())
    }

    pub fn digits(&self) -> usize {
        self.0.bytes().take_while(u8::is_ascii_digit).count()
    }

    pub fn number(&mut self, fewest: usize, most: usize) -> Option<u32> {
        let (digits, rest) = self.0.split_at(self.digits().min(most));
        (digits.len() >= fewest).then(|| {
            self.0 = rest;
            digits.bytes().fold(0, |value, digit| value * 10 + u32::from(digit - b'0'))
        })
    }

    pub fn word(&mut self) -> &'a str {
        let word;
        (word, self.0) = self.0.split_at(self.0.bytes().take_while(u8::is_ascii_alphabetic).count());
        word
    }

    /// The place in `names`, which are in lower case, of the next three letters.
    fn abbreviation(&mut self, names: &[&[u8; 3]]) -> Option<usize> {
        let letters = self.0.as_bytes().first_chunk()?.map(|byte| byte | 0x20);
        let index = names.iter().position(|name| **name == letters)?;
        self.0 = &self.0[3..];
        Some(index)
    }

    pub fn month_name(&mut self) -> Option<u32> {
        let names = [b"jan", b"feb", b"mar", b"apr", b"may", b"jun", b"jul", b"aug", b"sep", b"oct", b"nov", b"dec"];
        self.abbreviation(&names).map(|index| index as u32 + 1)
    }

    pub fn weekday(&mut self) -> Option<()> {
        self.abbreviation(&[b"mon", b"tue", b"wed", b"thu", b"fri", b"sat", b"sun"]).map(drop)
    }

    /// The fraction of a second, if one comes next.
    pub fn millis(&mut self) -> u32 {
        let fraction = self.attempt(|cursor| {
            cursor.take(['.', ','])?;
            let digits = cursor.digits().min(3) as u32;
            let millis = cursor.number(1, 3)? * 10u32.pow(3 - digits);
            cursor.0 = &cursor.0[cursor.digits()..];
            Some(millis)
        });
        fraction.unwrap_or(0)
    }

    pub fn time_of_day(&mut self) -> Option<NaiveTime> {
        let hour = self.number(1, 2)?;
        self.take([':'])?;
        let minute = self.number(2, 2)?;
        self.take([':'])?;
        let second = self.number(2, 2).filter(|second| *second <= 60)?.min(59);
        NaiveTime::from_hms_milli_opt(hour, minute, second, self.millis())
    }
}

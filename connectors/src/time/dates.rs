//! Dates as programs, spreadsheets and people write them.

use chrono::{DateTime, NaiveDate, NaiveTime, Timelike};
use serde::{Deserialize, Serialize};

use super::{Cursor, WrittenZone, from_local};
use crate::conventions::{Misfit, Spelling};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum DateOrder {
    Dmy,
    Mdy,
    Ymd,
}

const UNKNOWN_ORDER: Misfit = Misfit::Ambiguous(
    "is ambiguous in the order of day, month and year; set --date-order (a source's `date_order`) to dmy, mdy or ymd",
);
const UNKNOWN_ZONE: Misfit = Misfit::Ambiguous(
    "names a zone that is ambiguous; set --timezone (a source's `timezone`) to the one that is meant",
);

const NAMES: &str = "january february march april may june july august september october november december \
    monday tuesday wednesday thursday friday saturday sunday";

/// A number and the digits that it was written with.
type Number = (u32, usize);

#[derive(Default)]
struct Parts {
    numbers: Vec<Number>,
    month: Option<u32>,
    dotted: bool,
    time: Option<NaiveTime>,
    zone: Option<WrittenZone>,
}

pub(super) fn read(text: &str, spelling: &mut Spelling) -> Result<i64, Misfit> {
    if let Ok(time) = DateTime::parse_from_rfc3339(text) {
        return Ok(time.timestamp_millis());
    }
    let parts = Parts::of(text).ok_or(Misfit::Other)?;
    let local = parts.date(spelling)?.and_time(parts.time.unwrap_or_default());
    match parts.zone {
        Some(zone) => zone.time_of(local, spelling.given.zone).ok_or(UNKNOWN_ZONE),
        None => from_local(local, spelling.given.zone, i64::MIN).ok_or(Misfit::Other),
    }
}

impl Parts {
    fn of(text: &str) -> Option<Parts> {
        let (mut parts, mut cursor) = (Parts::default(), Cursor(text));
        while !cursor.0.is_empty() && parts.numbers.len() <= 3 {
            let dated = parts.numbers.len() == 3;
            if let Some(time) = parts.time.is_none().then(|| cursor.attempt(|it| clock(it, dated))).flatten() {
                parts.time = Some(time);
                cursor.0 = cursor.0.trim_start();
                parts.zone = cursor.attempt(Cursor::zone);
            } else if cursor.digits() == 8 || cursor.digits() == 14 {
                parts.numbers.extend([(cursor.number(4, 4)?, 4), (cursor.number(2, 2)?, 2), (cursor.number(2, 2)?, 2)]);
            } else if let digits @ 1..=4 = cursor.digits() {
                parts.numbers.push((cursor.number(1, 4)?, digits));
                parts.dotted |= cursor.0.starts_with('.');
            } else if cursor.0.starts_with(|c: char| c.is_ascii_alphabetic()) {
                parts.word(cursor.word())?;
            } else if parts.zone.is_some() && cursor.0.starts_with(['(', '[']) && cursor.0.ends_with([')', ']']) {
                // JavaScript and Java add the zone's long name.
                break;
            } else {
                cursor.take([' ', '\u{a0}', '\u{202f}', '-', '/', '.', ',', ':', '@', '_'])?;
            }
        }
        Some(parts)
    }

    fn word(&mut self, word: &str) -> Option<()> {
        let lower = word.to_ascii_lowercase();
        if lower.len() >= 3 && NAMES.split(' ').any(|name| name.starts_with(&lower)) {
            let month = Cursor(word).month_name();
            return month.is_none_or(|month| self.month.replace(month).is_none()).then_some(());
        }
        // Go writes a zone's name after its offset.
        let repeats_zone = self.zone.is_some() && word.bytes().all(|byte| byte.is_ascii_uppercase());
        (repeats_zone || ["t", "at", "st", "nd", "rd", "th"].contains(&lower.as_str())).then_some(())
    }

    fn date(&self, spelling: &mut Spelling) -> Result<NaiveDate, Misfit> {
        let given = spelling.given.date_order;
        let (year, month, day) = match (self.month, &self.numbers[..]) {
            (Some(month), &[year @ (_, 4), (day, _)] | &[(day, _), year @ (_, 4)]) => (year, month, day),
            (Some(month), &[year, (day, _)]) if given == Some(DateOrder::Ymd) => (year, month, day),
            (Some(month), &[(day, _), year]) => (year, month, day),
            (None, &[year @ (_, 4), (month, _), (day, _)]) => (year, month, day),
            (None, &[first, second, last]) => match self.order([first, second, last], spelling)? {
                DateOrder::Dmy => (last, second.0, first.0),
                DateOrder::Mdy => (last, first.0, second.0),
                DateOrder::Ymd => (first, second.0, last.0),
            },
            _ => return Err(Misfit::Other),
        };
        let year = match year {
            (year, 4) => year,
            (year @ ..69, 2) => 2000 + year,
            (year, 2) => 1900 + year,
            _ => return Err(Misfit::Other),
        };
        NaiveDate::from_ymd_opt(year as i32, month, day).ok_or(Misfit::Other)
    }

    fn order(
        &self,
        [(first, _), (second, _), last]: [Number; 3],
        spelling: &mut Spelling,
    ) -> Result<DateOrder, Misfit> {
        let clues = &mut spelling.clues;
        match spelling.given.date_order {
            Some(order) => Ok(order),
            None if last.1 < 2 || last.1 == 3 => Err(Misfit::Other),
            None if last.1 == 2 => Err(UNKNOWN_ORDER),
            None if second > 12 => {
                clues.month_first |= first <= 12;
                Ok(DateOrder::Mdy)
            }
            None if first > 12 => {
                clues.day_first = true;
                Ok(DateOrder::Dmy)
            }
            None if self.dotted || first == second => Ok(DateOrder::Dmy),
            None => {
                clues.doubt = true;
                Err(UNKNOWN_ORDER)
            }
        }
    }
}

/// `10:15`, `10:15:01.5` or `10:15 PM`, and once there is a date `101501`.
fn clock(cursor: &mut Cursor<'_>, dated: bool) -> Option<NaiveTime> {
    let time = match cursor.attempt(Cursor::time_of_day) {
        Some(time) => time,
        None if dated && cursor.digits() == 6 => {
            let (hour, minute, second) = (cursor.number(2, 2)?, cursor.number(2, 2)?, cursor.number(2, 2)?);
            NaiveTime::from_hms_milli_opt(hour, minute, second, cursor.millis())?
        }
        None => {
            let hour = cursor.number(1, 2)?;
            cursor.take([':'])?;
            NaiveTime::from_hms_opt(hour, cursor.number(2, 2)?, 0).filter(|_| !cursor.0.starts_with(':'))?
        }
    };
    let afternoon = cursor.attempt(|cursor| {
        cursor.0 = cursor.0.trim_start();
        let word = cursor.word();
        ["am", "pm"].iter().position(|half| word.eq_ignore_ascii_case(half))
    });
    match afternoon {
        Some(half) => time.with_hour(time.hour() % 12 + 12 * half as u32).filter(|_| (1..=12).contains(&time.hour())),
        None => Some(time),
    }
}

//! The spellings of a syslog time stamp.

use chrono::{DateTime, Datelike, NaiveDate, NaiveTime, Timelike};

use crate::time::{Cursor, WrittenZone};

/// A stamp as it was written.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Stamp {
    pub year: Option<i32>,
    pub month: u32,
    pub day: u32,
    pub time: NaiveTime,
    pub zone: Option<WrittenZone>,
}

/// Reads a stamp at the start of `text`, and returns what follows it.
pub(super) fn read(text: &str) -> Option<(Stamp, &str)> {
    // Cisco marks a clock that is not synchronised, and Huawei and H3C the kind of a line.
    let mut cursor = Cursor(text.strip_prefix(['*', '.', '#', '%']).unwrap_or(text));
    if cursor.0.as_bytes().get(3) == Some(&b' ') {
        cursor.attempt(|cursor| cursor.weekday().and_then(|()| cursor.take([' '])));
    }
    let mut year = cursor.attempt(year);
    if year.is_some() {
        cursor.take(['-', ' ', '/'])?;
    }
    let month = cursor.month_name().or_else(|| year.and_then(|_| cursor.number(1, 2)))?;
    cursor.take(['-', ' ', '/'])?;
    cursor.take([' ']);
    let day = cursor.number(1, 2)?;
    cursor.take(['T', ' '])?;
    year = year.or_else(|| cursor.attempt(|cursor| self::year(cursor).filter(|_| cursor.take([' ']).is_some())));
    let mut stamp = Stamp { year, month, day, time: cursor.time_of_day()?, zone: None };
    // Mostly a host's name comes next, or Cisco's colon.
    if !matches!(cursor.0.as_bytes(), [b' ', b'a'..=b'z', ..] | [b':', b' ', ..]) {
        ending(&mut cursor, &mut stamp);
    }
    NaiveDate::from_ymd_opt(stamp.year.unwrap_or(2000), month, day)?;
    has_ended(cursor).then_some((stamp, cursor.0))
}

/// Epoch seconds with a fraction, as from `journalctl --output short-unix`.
pub(super) fn read_epoch(text: &str) -> Option<(Stamp, &str)> {
    let (seconds, rest) = text.split_at_checked(10).filter(|(_, rest)| rest.starts_with('.'))?;
    let mut cursor = Cursor(rest);
    let time = DateTime::from_timestamp(seconds.parse::<u32>().ok()?.into(), cursor.millis() * 1_000_000)?;
    let (year, zone) = (Some(time.year()), Some(WrittenZone::MinutesEast(0)));
    let stamp = Stamp { year, month: time.month(), day: time.day(), time: time.time(), zone };
    cursor.0.starts_with(' ').then_some((stamp, cursor.0))
}

fn year(cursor: &mut Cursor<'_>) -> Option<i32> {
    cursor.number(4, 4).map(|year| year as i32)
}

fn has_ended(cursor: Cursor<'_>) -> bool {
    cursor.0.is_empty() || cursor.0.starts_with([' ', ':'])
}

/// Reads what may follow the seconds: a vendor's own fraction, the zone and the year.
fn ending(cursor: &mut Cursor<'_>, stamp: &mut Stamp) {
    // Huawei numbers the lines of one millisecond, and H3C puts a colon before the milliseconds.
    cursor.attempt(|cursor| cursor.take(['.']).and_then(|()| cursor.number(1, 9)));
    let millis = cursor.attempt(|it| it.take([':']).and_then(|()| it.number(3, 3)).filter(|_| it.0.starts_with(' ')));
    stamp.time = millis.and_then(|millis| stamp.time.with_nanosecond(millis * 1_000_000)).unwrap_or(stamp.time);
    stamp.zone = cursor.attempt(zone);
    cursor.0 = cursor.0.strip_prefix(" DST").filter(|rest| rest.starts_with(' ')).unwrap_or(cursor.0);
    stamp.year = stamp.year.or_else(|| {
        cursor.attempt(|cursor| {
            cursor.take([' '])?;
            year(cursor).filter(|year| (1970..2100).contains(year) && cursor.0.starts_with(' '))
        })
    });
}

fn zone(cursor: &mut Cursor<'_>) -> Option<WrittenZone> {
    let is_word = [" WEST ", " WET ", " MET ", " Z "].iter().any(|word| cursor.0.starts_with(word));
    cursor.take([' ']);
    let zone = cursor.zone().filter(|_| has_ended(*cursor))?;
    // A host may have such a name, and then the tag comes next.
    let is_tag = |word: &str| word.len() > 1 && word.ends_with(':');
    (!(is_word && cursor.0.split_ascii_whitespace().next().is_some_and(is_tag))).then_some(zone)
}

//! Syslog time stamps: their spellings, and the year and zone that most of them leave out.

use chrono::{DateTime, Datelike, NaiveDate, NaiveTime};
use chrono_tz::Tz;

use crate::time::{self, DAY};

/// A stamp as it was written.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Stamp {
    year: Option<i32>,
    month: u32,
    day: u32,
    time: NaiveTime,
    minutes_east: Option<i32>,
}

const MONTHS: [&str; 12] = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"];

/// Abbreviations with one meaning, in hours east. Others, such as CST and IST, leave the configured zone in force.
const ZONES: [(&str, i32); 14] = [
    ("UTC", 0),
    ("GMT", 0),
    ("WET", 0),
    ("WEST", 1),
    ("CET", 1),
    ("MET", 1),
    ("CEST", 2),
    ("MEST", 2),
    ("EET", 2),
    ("EEST", 3),
    ("JST", 9),
    ("EDT", -4),
    ("MDT", -6),
    ("PDT", -7),
];

/// Reads a stamp at the start of `text`, and returns what follows it.
pub(super) fn read(text: &str) -> Option<(Stamp, &str)> {
    // Cisco marks a clock that is not synchronised.
    let mut cursor = Cursor(text.strip_prefix(['*', '.']).unwrap_or(text));
    let mut year = cursor.attempt(Cursor::year);
    if year.is_some() {
        cursor.take(['-', ' '])?;
    }
    let month = cursor.month_name().or_else(|| year.and_then(|_| cursor.number(1, 2)))?;
    cursor.take(['-', ' '])?;
    cursor.take([' ']);
    let day = cursor.number(1, 2)?;
    cursor.take(['T', ' '])?;
    year = year.or_else(|| cursor.attempt(|cursor| cursor.year().filter(|_| cursor.take([' ']).is_some())));
    let time = cursor.time_of_day()?;
    let minutes_east = cursor.attempt(Cursor::offset).or_else(|| cursor.attempt(Cursor::zone_name).flatten());
    NaiveDate::from_ymd_opt(year.unwrap_or(2000), month, day)?;
    let ended = cursor.0.is_empty() || cursor.0.starts_with([' ', ':']);
    ended.then_some((Stamp { year, month, day, time, minutes_east }, cursor.0))
}

#[derive(Clone, Copy)]
struct Cursor<'a>(&'a str);

impl Cursor<'_> {
    /// Moves only if `step` succeeds.
    fn attempt<T>(&mut self, step: impl FnOnce(&mut Self) -> Option<T>) -> Option<T> {
        let mut ahead = *self;
        let found = step(&mut ahead)?;
        *self = ahead;
        Some(found)
    }

    fn take<const N: usize>(&mut self, any: [char; N]) -> Option<()> {
        self.0 = self.0.strip_prefix(any)?;
        Some(())
    }

    fn digits(&self) -> usize {
        self.0.bytes().take_while(u8::is_ascii_digit).count()
    }

    fn number(&mut self, fewest: usize, most: usize) -> Option<u32> {
        let (digits, rest) = self.0.split_at(self.digits().min(most));
        (digits.len() >= fewest).then(|| {
            self.0 = rest;
            digits.bytes().fold(0, |value, digit| value * 10 + u32::from(digit - b'0'))
        })
    }

    fn year(&mut self) -> Option<i32> {
        self.number(4, 4).map(|year| year as i32)
    }

    fn month_name(&mut self) -> Option<u32> {
        let (name, rest) = self.0.split_at_checked(3)?;
        let index = MONTHS.iter().position(|month| month.eq_ignore_ascii_case(name))?;
        self.0 = rest;
        Some(index as u32 + 1)
    }

    fn time_of_day(&mut self) -> Option<NaiveTime> {
        let hour = self.number(1, 2)?;
        self.take([':'])?;
        let minute = self.number(2, 2)?;
        self.take([':'])?;
        let second = self.number(2, 2).filter(|second| *second <= 60)?.min(59);
        let mut millis = 0;
        if self.take(['.', ',']).is_some() {
            let digits = self.digits().min(3) as u32;
            millis = self.number(1, 3)? * 10u32.pow(3 - digits);
            self.0 = self.0.trim_start_matches(|c: char| c.is_ascii_digit() || c == '.');
        }
        NaiveTime::from_hms_milli_opt(hour, minute, second, millis)
    }

    fn offset(&mut self) -> Option<i32> {
        if self.take(['Z']).is_some() {
            return Some(0);
        }
        let sign = if self.0.starts_with('-') { -1 } else { 1 };
        self.take(['+', '-'])?;
        let hours = self.number(2, 2)?;
        self.take([':']);
        Some(sign * (hours * 60 + self.number(2, 2)?) as i32)
    }

    /// A zone's name, and its offset if that is certain. A host or tag in capitals is not taken for one.
    fn zone_name(&mut self) -> Option<Option<i32>> {
        self.take([' '])?;
        let (name, rest) = self.0.split_at(self.0.bytes().take_while(u8::is_ascii_uppercase).count());
        let known = ZONES.iter().find(|(zone, _)| *zone == name).map(|(_, hours)| hours * 60);
        let plausible = known.is_some() || ((3..=5).contains(&name.len()) && name.ends_with('T'));
        self.0 = rest;
        (plausible && rest.starts_with(':')).then_some(known)
    }
}

/// Supplies the year and zone that a stamp lacks.
#[derive(Clone, Copy, Debug)]
pub struct Calendar {
    zone: Tz,
    archive: bool,
    first_year: Option<i32>,
    previous: Option<(Stamp, i64)>,
    /// The last stamp, if it was far from `previous`. A second one like it is believed.
    stray: Option<i64>,
}

impl Calendar {
    /// For lines as they arrive: the year is the one nearest to the time of receipt.
    pub fn live(zone: Tz) -> Calendar {
        Calendar { zone, archive: false, first_year: None, previous: None, stray: None }
    }

    /// For a file: the first stamp is in `year`, else nearest to today, and each later one follows the one before.
    pub fn archive(zone: Tz, year: Option<i32>) -> Calendar {
        Calendar { zone, archive: true, first_year: year, previous: None, stray: None }
    }

    pub(super) fn is_archive(&self) -> bool {
        self.archive
    }

    pub(super) fn previous(&self) -> Option<i64> {
        self.previous.map(|(_, time)| time)
    }

    pub(super) fn resolve(&mut self, stamp: Stamp, received: i64) -> Option<i64> {
        let (near, middle) = match self.previous {
            Some((same, time)) if same == stamp && self.archive => return Some(time),
            // An archive may pause for months, but does not go back by as much.
            Some((_, time)) if self.archive => (time, time + 150 * DAY),
            _ => (received, received),
        };
        let year = match stamp.year.or(self.first_year.filter(|_| self.previous.is_none())) {
            Some(year) => year,
            None => {
                let middle = DateTime::from_timestamp_millis(middle)?.date_naive();
                let dates = (-1..=1).filter_map(|n| NaiveDate::from_ymd_opt(middle.year() + n, stamp.month, stamp.day));
                dates.min_by_key(|date| date.num_days_from_ce().abs_diff(middle.num_days_from_ce()))?.year()
            }
        };
        let local = NaiveDate::from_ymd_opt(year, stamp.month, stamp.day)?.and_time(stamp.time);
        let time = match stamp.minutes_east {
            Some(minutes) => local.and_utc().timestamp_millis() - i64::from(minutes) * 60_000,
            None => time::from_local(local, self.zone, near)?,
        };
        // One device with a wrong date must not carry the rest of an archive into another year.
        let stray = self.archive && self.previous.is_some() && time.abs_diff(near) > 30 * DAY as u64;
        if !stray || self.stray.replace(time).is_some_and(|last| time.abs_diff(last) <= 30 * DAY as u64) {
            (self.previous, self.stray) = (Some((stamp, time)), None);
        }
        Some(time)
    }
}

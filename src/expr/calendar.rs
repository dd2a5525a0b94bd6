//! Dates as epoch milliseconds in UTC: periods, the date-time methods, and Java's date formats.

use chrono::format::{Parsed, StrftimeItems};
use chrono::{DateTime, Datelike, Months, NaiveDate, NaiveDateTime, Timelike};
use serde::{Deserialize, Serialize};

use super::{Env, Expr};

const DAY: i64 = 86_400_000;

/// A length of time. Months vary in length, so they are kept apart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Period {
    pub months: i64,
    pub millis: i64,
}

impl Period {
    /// A time beyond the calendar is one that never comes.
    #[inline]
    pub fn after(self, time: i64) -> i64 {
        let base = if self.months == 0 { Some(time) } else { add_months(time, self.months) };
        base.map_or(i64::MAX, |base| base.saturating_add(self.millis))
    }

    pub fn times(self, factor: i64) -> Period {
        Period { months: self.months.saturating_mul(factor), millis: self.millis.saturating_mul(factor) }
    }

    pub fn is_positive(self) -> bool {
        self.months >= 0 && self.after(0) > 0
    }

    /// How many whole periods fit between `origin` and `time`, rounded down.
    pub fn count(self, origin: i64, time: i64) -> i64 {
        const AVERAGE_MONTH: i64 = 2_629_746_000;
        let length = self.months.saturating_mul(AVERAGE_MONTH).saturating_add(self.millis).max(1);
        let estimate = time.saturating_sub(origin).div_euclid(length);
        let near = [estimate.saturating_add(1), estimate];
        near.into_iter().find(|&count| self.times(count).after(origin) <= time).unwrap_or(estimate.saturating_sub(1))
    }

    /// The first time after `time` that is a whole number of periods from `origin`.
    pub fn next(self, origin: i64, time: i64) -> i64 {
        self.times(self.count(origin, time).saturating_add(1)).after(origin).max(time.saturating_add(1))
    }
}

/// A period whose parts are worked out when it starts.
#[derive(Clone, Debug)]
pub(crate) struct Duration {
    pub months: Expr,
    pub millis: Expr,
}

impl Duration {
    #[inline]
    pub fn eval(&self, env: &Env<'_>) -> Option<Period> {
        Some(Period { months: self.months.eval(env).as_long()?, millis: self.millis.eval(env).as_long()? })
    }

    pub fn fixed(&self) -> Option<Period> {
        Some(Period { months: self.months.as_const()?.as_long()?, millis: self.millis.as_const()?.as_long()? })
    }
}

pub(crate) fn date(time: i64) -> Option<NaiveDateTime> {
    DateTime::from_timestamp_millis(time).map(|date| date.naive_utc())
}

pub(crate) fn millis(date: NaiveDateTime) -> i64 {
    date.and_utc().timestamp_millis()
}

fn add_months(time: i64, months: i64) -> Option<i64> {
    let (date, count) = (date(time)?, Months::new(months.unsigned_abs().try_into().ok()?));
    if months < 0 { date.checked_sub_months(count) } else { date.checked_add_months(count) }.map(millis)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Part {
    Year,
    /// From 0, as in Java.
    Month,
    Week,
    Day,
    Hour,
    Minute,
    Second,
    Millisecond,
    DayOfWeek,
    DayOfYear,
    WeekYear,
    Era,
}

impl Part {
    pub fn named(name: &str) -> Option<Part> {
        Some(match name.trim().to_ascii_lowercase().trim_end_matches('s') {
            "year" => Part::Year,
            "month" => Part::Month,
            "week" => Part::Week,
            "day" => Part::Day,
            "hour" => Part::Hour,
            "minute" | "min" => Part::Minute,
            "second" | "sec" => Part::Second,
            "millisecond" | "msec" | "millisec" => Part::Millisecond,
            _ => return None,
        })
    }

    fn length(self) -> Period {
        let (months, millis) = match self {
            Part::Year => (12, 0),
            Part::Month => (1, 0),
            Part::Week => (0, 7 * DAY),
            Part::Hour => (0, 3_600_000),
            Part::Minute => (0, 60_000),
            Part::Second => (0, 1000),
            Part::Millisecond => (0, 1),
            _ => (0, DAY),
        };
        Period { months, millis }
    }

    pub fn get(self, time: i64) -> Option<i32> {
        let date = date(time)?;
        let weekday = date.weekday().num_days_from_sunday();
        Some(match self {
            Part::Year => return Some(date.year()),
            Part::Month => date.month0(),
            // Weeks start on Sunday, and week 1 is the one that holds 1 January.
            Part::Week | Part::WeekYear => self::date(time + i64::from(6 - weekday) * DAY)?.ordinal0() / 7 + 1,
            Part::Day => date.day(),
            Part::Hour => date.hour(),
            Part::Minute => date.minute(),
            Part::Second => date.second(),
            Part::Millisecond => time.rem_euclid(1000) as u32,
            Part::DayOfWeek => weekday + 1,
            Part::DayOfYear => date.ordinal(),
            Part::Era => u32::from(date.year() > 0),
        } as i32)
    }

    /// A value out of range carries over, as in Java's lenient calendar.
    pub fn set(self, time: i64, value: i64) -> Option<i64> {
        let mut steps = value.checked_sub(self.get(time)?.into())?;
        // The last days of December can lie in week 1, but the week that is set is one of their own year.
        if self == Part::Week && self.get(time)? == 1 && Part::Month.get(time)? == 11 {
            steps = steps.checked_sub(self.get(time - 7 * DAY)?.into())?;
        }
        if self.length().months == 0 {
            return time.checked_add(steps.checked_mul(self.length().millis)?);
        }
        let month = Part::Month.floor(time)?;
        add_months(month, steps.checked_mul(self.length().months)?)?.checked_add(time - month)
    }

    pub fn extreme(self, time: i64, highest: bool) -> Option<i64> {
        let (low, high) = match self {
            Part::Year => (1, 292_278_994),
            Part::Month => (0, 11),
            Part::Week => {
                let last = Part::Year.length().after(Part::Year.floor(time)?) - 1;
                (1, Part::Week.get(last)?.max(Part::Week.get(last - 7 * DAY)?))
            }
            Part::Day => (1, date(time)?.num_days_in_month().into()),
            Part::Hour => (0, 23),
            Part::Millisecond => (0, 999),
            _ => (0, 59),
        };
        self.set(time, if highest { high } else { low }.into())
    }

    pub fn floor(self, time: i64) -> Option<i64> {
        let date = date(time)?.date();
        let first: NaiveDate = match self {
            Part::Year => date.with_ordinal(1)?,
            Part::Month => date.with_day(1)?,
            _ => return Some(time - time.rem_euclid(self.length().millis)),
        };
        first.and_hms_opt(0, 0, 0).map(millis)
    }

    /// Esper's ceiling moves on even from an exact boundary.
    pub fn ceiling(self, time: i64) -> Option<i64> {
        Some(if self == Part::Millisecond { time } else { self.length().after(self.floor(time)?) })
    }

    pub fn round(self, time: i64) -> Option<i64> {
        let (floor, ceiling) = (self.floor(time)?, self.ceiling(time)?);
        let up = match self {
            Part::Year => Part::Month.get(time)? >= 6,
            Part::Month => Part::Day.get(time)? - 1 > (i32::from(date(time)?.num_days_in_month()) - 1) / 2,
            _ => time - floor >= ceiling - time,
        };
        Some(if up { ceiling } else { floor })
    }
}

/// A pattern of Java's `SimpleDateFormat`, cut into pieces.
#[derive(Debug)]
pub(crate) struct DateFormat(Vec<Piece>);

#[derive(Debug)]
enum Piece {
    Literal(String),
    Field(char, usize),
}

impl DateFormat {
    pub fn new(pattern: &str) -> Result<DateFormat, String> {
        let (mut pieces, mut quoted) = (Vec::new(), false);
        let mut chars = pattern.chars().peekable();
        while let Some(c) = chars.next() {
            if c == '\'' && chars.next_if_eq(&'\'').is_none() {
                quoted = !quoted;
            } else if quoted || !c.is_ascii_alphabetic() {
                pieces.push(Piece::Literal(c.into()));
            } else if "GyYMLwDdEuaHkKhmsSzZX".contains(c) {
                pieces.push(Piece::Field(c, 1 + std::iter::from_fn(|| chars.next_if_eq(&c)).count()));
            } else {
                return Err(format!("`{c}` means nothing in a date format; put text in single quotes"));
            }
        }
        Ok(DateFormat(pieces))
    }

    pub fn format(&self, time: i64) -> Option<String> {
        let date = date(time)?;
        let piece = |piece: &Piece| {
            let (letter, width) = match piece {
                Piece::Literal(text) => return Some(text.clone()),
                Piece::Field(letter, width) => (*letter, *width),
            };
            let number = match (letter, width) {
                ('y' | 'Y', 2) => date.year().rem_euclid(100),
                ('y' | 'Y', _) => date.year(),
                ('M' | 'L', 1 | 2) => date.month() as i32,
                ('w', _) => Part::Week.get(time)?,
                ('D', _) => Part::DayOfYear.get(time)?,
                ('d', _) => date.day() as i32,
                ('u', _) => date.weekday().number_from_monday() as i32,
                ('H', _) => date.hour() as i32,
                ('k', _) => (date.hour() as i32 + 23) % 24 + 1,
                ('K', _) => date.hour() as i32 % 12,
                ('h', _) => date.hour12().1 as i32,
                ('m', _) => date.minute() as i32,
                ('s', _) => date.second() as i32,
                ('S', _) => Part::Millisecond.get(time)?,
                ('X', _) => return Some("Z".into()),
                _ => return Some(date.and_utc().format(strftime(letter, width)).to_string()),
            };
            let digits = number.to_string();
            Some("0".repeat(width.saturating_sub(digits.len())) + &digits)
        };
        self.0.iter().map(piece).collect()
    }

    pub fn parse(&self, text: &str) -> Option<i64> {
        let piece = |piece: &Piece| match piece {
            Piece::Literal(text) => text.replace('%', "%%"),
            Piece::Field(letter, width) => strftime(*letter, *width).to_owned(),
        };
        let mut parts = Parsed::new();
        chrono::format::parse_and_remainder(
            &mut parts,
            text,
            StrftimeItems::new(&self.0.iter().map(piece).collect::<String>()),
        )
        .ok()?;
        // Each of these fails, harmlessly, if the text gave that part.
        if parts.year_mod_100().is_none() {
            parts.set_year(1970).ok();
        }
        if parts.ordinal().is_none() {
            parts.set_month(1).ok();
            parts.set_day(1).ok();
        }
        parts.set_ampm(false).ok();
        parts.set_hour12(12).ok();
        parts.set_minute(0).ok();
        parts.set_second(0).ok();
        parts.set_offset(0).ok();
        parts.to_datetime().ok().map(|date| date.timestamp_millis())
    }
}

fn strftime(letter: char, width: usize) -> &'static str {
    match (letter, width) {
        ('y' | 'Y', 2) => "%y",
        ('y' | 'Y', _) => "%Y",
        ('M' | 'L', 1 | 2) => "%m",
        ('M' | 'L', 3) => "%b",
        ('M' | 'L', _) => "%B",
        ('E', ..=3) => "%a",
        ('E', _) => "%A",
        ('D', _) => "%j",
        ('d', _) => "%d",
        ('u', _) => "%u",
        ('a', _) => "%p",
        ('H' | 'k', _) => "%H",
        ('h' | 'K', _) => "%I",
        ('m', _) => "%M",
        ('s', _) => "%S",
        ('S', _) => "%3f",
        ('Z', _) => "%z",
        ('X', _) => "%#z",
        ('z', ..=3) => "UTC",
        ('z', _) => "Coordinated Universal Time",
        ('G', _) => "AD",
        _ => "%U",
    }
}

/// An ISO 8601 date, with or without a time and an offset.
pub(crate) fn parse_iso(text: &str) -> Option<i64> {
    let text = text.trim();
    let zoned = DateTime::parse_from_rfc3339(text).map(|date| date.timestamp_millis()).ok();
    let local = || text.parse().ok().or_else(|| text.parse::<NaiveDate>().ok()?.and_hms_opt(0, 0, 0)).map(millis);
    zoned.or_else(local)
}

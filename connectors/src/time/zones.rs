//! The offsets and zone names that follow a time.

use chrono::{NaiveDateTime, TimeZone};
use chrono_tz::{OffsetName, Tz};

use super::Cursor;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum WrittenZone {
    MinutesEast(i32),
    /// A name that several zones use, with the offset of the usual one if there is such.
    Shared(&'static str, Option<i32>),
}

/// In minutes east.
const CERTAIN: [(&str, i32); 29] = [
    ("UTC", 0),
    ("GMT", 0),
    ("Z", 0),
    ("WET", 0),
    ("WEST", 60),
    ("CET", 60),
    ("MET", 60),
    ("CEST", 120),
    ("MEST", 120),
    ("EET", 120),
    ("SAST", 120),
    ("EEST", 180),
    ("MSK", 180),
    ("HKT", 480),
    ("SGT", 480),
    ("AWST", 480),
    ("JST", 540),
    ("KST", 540),
    ("ACST", 570),
    ("AEST", 600),
    ("ACDT", 630),
    ("AEDT", 660),
    ("NZST", 720),
    ("NZDT", 780),
    ("EDT", -240),
    ("MDT", -360),
    ("PDT", -420),
    ("AKDT", -480),
    ("AKST", -540),
];

const SHARED: [(&str, Option<i32>); 8] = [
    ("BST", Some(60)),
    ("EST", Some(-300)),
    ("CDT", Some(-300)),
    ("MST", Some(-420)),
    ("PST", Some(-480)),
    ("CST", None),
    ("IST", None),
    ("AST", None),
];

impl Cursor<'_> {
    /// `+01`, `+0100`, `+01:00`, `CET` or `GMT+1`.
    pub fn zone(&mut self) -> Option<WrittenZone> {
        if let Some(minutes) = self.attempt(|cursor| cursor.offset(2)) {
            return Some(WrittenZone::MinutesEast(minutes));
        }
        let name = self.word();
        if !name.starts_with(|c: char| c.is_ascii_uppercase()) {
            return None;
        }
        match CERTAIN.iter().find(|(known, _)| *known == name) {
            Some((_, 0)) => Some(WrittenZone::MinutesEast(self.attempt(|cursor| cursor.offset(1)).unwrap_or(0))),
            Some((_, minutes)) => Some(WrittenZone::MinutesEast(*minutes)),
            None => SHARED.iter().find(|(known, _)| *known == name).map(|(name, it)| WrittenZone::Shared(name, *it)),
        }
    }

    fn offset(&mut self, fewest_digits: usize) -> Option<i32> {
        let sign = if self.0.starts_with('-') { -1 } else { 1 };
        self.take(['+', '-'])?;
        let hours = self.number(fewest_digits, 2).filter(|hours| *hours < 24)?;
        let minutes = self.attempt(|cursor| {
            cursor.take([':']);
            cursor.number(2, 2).filter(|minutes| *minutes < 60)
        });
        Some(sign * (hours * 60 + minutes.unwrap_or(0)) as i32)
    }
}

impl WrittenZone {
    /// A shared name means the configured zone if that uses it. `None` if it does not, and no meaning is usual.
    pub fn time_of(self, local: NaiveDateTime, configured: Tz) -> Option<i64> {
        let minutes_east = match self {
            WrittenZone::MinutesEast(minutes) => minutes,
            WrittenZone::Shared(name, usual) => {
                let readings = configured.from_local_datetime(&local);
                let mut readings = [readings.earliest(), readings.latest()].into_iter().flatten();
                match readings.find(|time| time.offset().abbreviation() == Some(name)) {
                    Some(time) => return Some(time.timestamp_millis()),
                    None => usual?,
                }
            }
        };
        Some(local.and_utc().timestamp_millis() - i64::from(minutes_east) * 60_000)
    }
}

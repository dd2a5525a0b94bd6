//! Times, which are epoch milliseconds everywhere.

mod cursor;
mod dates;
mod epoch;
#[cfg(test)]
mod tests;
mod zones;

use std::ops::RangeInclusive;

use chrono::{DateTime, LocalResult, NaiveDateTime, TimeDelta, TimeZone, Utc};
use chrono_tz::Tz;
pub(crate) use cursor::Cursor;
pub use dates::DateOrder;
pub use epoch::EpochUnit;
pub(crate) use epoch::{EXPECTED, FirstTime, Written, plain_millis};
pub(crate) use zones::WrittenZone;

use crate::conventions::{Conventions, Spelling};

pub const DAY: i64 = 86_400_000;

/// The years 0 to 9999, which RFC 3339 can write.
pub const VALID: RangeInclusive<i64> = -62_167_219_200_000..=253_402_300_799_999;

/// The wall clock.
pub fn now() -> i64 {
    Utc::now().timestamp_millis()
}

/// Reads a date in any spelling that has one meaning. One without an offset is taken to be in `zone`.
pub fn parse(text: &str, zone: Tz) -> Option<i64> {
    dates::read(text, &mut Spelling::new(Conventions { zone, ..Conventions::default() })).ok()
}

/// Of the two meanings that a local time has when summer time ends, takes the one closer to `near`.
pub(crate) fn from_local(local: NaiveDateTime, zone: Tz, near: i64) -> Option<i64> {
    match zone.from_local_datetime(&local) {
        LocalResult::Single(time) => Some(time.timestamp_millis()),
        LocalResult::Ambiguous(first, second) => {
            [first, second].iter().map(DateTime::timestamp_millis).min_by_key(|time| time.abs_diff(near))
        }
        // The sender has not yet moved to summer time.
        LocalResult::None => {
            Some(zone.from_local_datetime(&(local - TimeDelta::days(1))).earliest()?.timestamp_millis() + DAY)
        }
    }
}

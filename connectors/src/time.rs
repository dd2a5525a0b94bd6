//! Times, which are epoch milliseconds everywhere.

use std::ops::RangeInclusive;

use chrono::{DateTime, LocalResult, NaiveDateTime, TimeDelta, TimeZone, Utc};
use chrono_tz::Tz;

pub const DAY: i64 = 86_400_000;

/// The years 0 to 9999, which RFC 3339 can write.
pub const VALID: RangeInclusive<i64> = -62_167_219_200_000..=253_402_300_799_999;

/// Numbers that mean the years 2001 to 2100 in some unit, with that unit in milliseconds. As milliseconds they would
/// mean weeks in early 1970, or no valid year at all.
const OTHER_UNITS: [(RangeInclusive<i64>, Unit); 3] = [
    (1_000_000_000..=4_133_980_799, Unit::Times(1000)),
    (1_000_000_000_000_000..=4_133_980_799_999_999, Unit::Per(1000)),
    (1_000_000_000_000_000_000..=4_133_980_799_999_999_999, Unit::Per(1_000_000)),
];

enum Unit {
    Times(i64),
    Per(i64),
}

/// Reads epoch milliseconds, or the seconds, microseconds or nanoseconds of this century.
pub(crate) fn from_epoch(whole: i64, fraction: f64) -> i64 {
    match OTHER_UNITS.iter().find(|(range, _)| range.contains(&whole)) {
        Some((_, Unit::Times(millis))) => whole * millis + (fraction * *millis as f64).round() as i64,
        Some((_, Unit::Per(count))) => whole / count,
        None => whole,
    }
}

/// The wall clock.
pub fn now() -> i64 {
    Utc::now().timestamp_millis()
}

/// Reads an RFC 3339 time. One without an offset is taken to be in `zone`.
pub fn parse(text: &str, zone: Tz) -> Option<i64> {
    if let Ok(time) = text.parse::<DateTime<Utc>>() {
        return Some(time.timestamp_millis());
    }
    from_local(text.replacen(' ', "T", 1).parse().ok()?, zone, i64::MIN)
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

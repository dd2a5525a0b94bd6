//! The value of a time field, and the unit of one that is a number.
//!
//! A number that means a year from 2001 to 2100 in some unit is in that unit, since in no other would it be recent.
//! Only seconds can be mistaken, for the milliseconds of a clock that began at zero. A file's first time settles that.

use std::ops::{Range, RangeInclusive};

use serde::{Deserialize, Serialize};

use super::{VALID, dates};
use crate::conventions::{Misfit, Spelling};
use crate::number;

pub(crate) const EXPECTED: &str = "a date or an epoch time";

const RECENT_SECONDS: Range<i64> = 1_000_000_000..4_133_980_800;
const RECENT_SERIAL_DAYS: Range<i64> = 36_526..54_789;
const MAY_BE_DAYS: &str = "the time may be a spreadsheet's count of days, but is read as milliseconds; \
    save it as a date, or confirm with --epoch-unit ms";
const MIXED: &str = "the times are in more than one unit, and each is read by its size; --epoch-unit sets one for all";
const MAY_BE_SECONDS: &str = "the time may be in seconds, but is read as milliseconds since the first time is before \
    2001 either way; --epoch-unit settles it";
const FRACTION: Misfit = Misfit::Ambiguous(
    "has a fraction, and may count seconds or a spreadsheet's days; \
     write a date, or set --epoch-unit (a source's `epoch_unit`)",
);
const ROUNDED: Misfit = Misfit::Ambiguous("has been rounded by a spreadsheet; save the column with all its digits");

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum EpochUnit {
    S,
    Ms,
    Us,
    Ns,
}

impl EpochUnit {
    fn per_second(self) -> i64 {
        1000i64.pow(self as u32)
    }

    fn of_recent(number: i64) -> Option<EpochUnit> {
        let units = [EpochUnit::Ms, EpochUnit::S, EpochUnit::Us, EpochUnit::Ns];
        units.into_iter().find(|unit| RECENT_SECONDS.contains(&(number / unit.per_second())))
    }
}

/// What the first number in an input's time field has shown.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum FirstTime {
    /// In a live source, where one stray record must not decide how the rest are read.
    #[default]
    Ignored,
    Awaited,
    Recent(EpochUnit),
    Small,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Written {
    Date(i64),
    /// The whole part and the fraction.
    Number(i64, f64),
}

impl Written {
    pub fn of_double(number: f64) -> Written {
        Written::Number(number as i64, number.fract())
    }

    pub fn of_text(text: &str, spelling: &mut Spelling) -> Result<Written, Misfit> {
        let text = text.trim();
        // As PowerShell writes JSON.
        if let Some(millis) = text.strip_prefix("/Date(").and_then(|rest| rest.strip_suffix(")/")) {
            return millis.parse().map(Written::Date).map_err(|_| Misfit::Other);
        }
        let looks_compact = matches!(text.len(), 8 | 14) && (text.starts_with("20") || text.starts_with("19"));
        if looks_compact
            && spelling.given.epoch_unit.is_none()
            && (text.len() == 14 || spelling.given.date_order.is_some())
            && let Ok(time) = dates::read(text, spelling)
        {
            return Ok(Written::Date(time));
        }
        let plain = match number::plain(text, spelling) {
            Err(Misfit::Other) => return dates::read(text, spelling).map(Written::Date),
            plain => plain?,
        };
        if let Ok(whole) = plain.parse() {
            return Ok(Written::Number(whole, 0.0));
        }
        let number = plain.parse().ok().filter(|number: &f64| number.is_finite()).ok_or(Misfit::Other)?;
        let is_rounded = number >= 1e11 && plain.split_once("E+").is_some_and(|(digits, _)| digits.len() <= 7);
        if is_rounded { Err(ROUNDED) } else { Ok(Written::of_double(number)) }
    }

    /// In epoch milliseconds. An error is the cause.
    pub fn resolve(self, spelling: &mut Spelling) -> Result<i64, String> {
        let (whole, fraction) = match self {
            Written::Date(time) if VALID.contains(&time) => return Ok(time),
            Written::Date(time) => return Err(Misfit::Other.explain(EXPECTED, &time.to_string())),
            Written::Number(whole, fraction) => (whole, fraction),
        };
        let time = match spelling.given.epoch_unit.or_else(|| guess_unit(whole, spelling)) {
            Some(EpochUnit::S) => whole.saturating_mul(1000).saturating_add((fraction * 1000.0).round() as i64),
            Some(unit) => whole.div_euclid(unit.per_second() / 1000),
            None if fraction != 0.0 => return Err(FRACTION.explain(EXPECTED, &(whole as f64 + fraction).to_string())),
            None => whole,
        };
        if VALID.contains(&time) { Ok(time) } else { Err(Misfit::Other.explain(EXPECTED, &whole.to_string())) }
    }
}

/// `None` if nothing shows the unit.
fn guess_unit(number: i64, spelling: &mut Spelling) -> Option<EpochUnit> {
    let by_size = EpochUnit::of_recent(number);
    if spelling.first_time == FirstTime::Awaited {
        spelling.first_time = by_size.map_or(FirstTime::Small, FirstTime::Recent);
        if (RECENT_SECONDS.start / 10..RECENT_SECONDS.start).contains(&number) {
            spelling.remark = Some(MAY_BE_SECONDS);
        } else if RECENT_SERIAL_DAYS.contains(&number) {
            spelling.remark = Some(MAY_BE_DAYS);
        }
    }
    match (spelling.first_time, by_size) {
        (FirstTime::Small, Some(EpochUnit::S)) => {
            spelling.remark = Some(MAY_BE_SECONDS);
            None
        }
        (FirstTime::Recent(EpochUnit::S), None) if number < RECENT_SECONDS.start => Some(EpochUnit::S),
        (FirstTime::Recent(first), Some(unit)) if unit != first => {
            spelling.remark = Some(MIXED);
            by_size
        }
        _ => by_size,
    }
}

/// Numbers around `sample` that are milliseconds, and of which nothing needs to be said.
pub(crate) fn plain_millis(sample: i64, spelling: &Spelling) -> Option<RangeInclusive<i64>> {
    let recent = RECENT_SECONDS.start * 1000..=RECENT_SECONDS.end * 1000 - 1;
    match (spelling.given.epoch_unit, spelling.first_time) {
        (Some(unit), _) => (unit == EpochUnit::Ms).then_some(VALID),
        (None, FirstTime::Ignored | FirstTime::Small | FirstTime::Recent(EpochUnit::Ms)) => {
            Some(if recent.contains(&sample) { recent } else { 0..=RECENT_SECONDS.start - 1 })
        }
        _ => None,
    }
}

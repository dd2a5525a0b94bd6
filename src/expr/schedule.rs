//! The times of `timer:schedule`: a date, a period, and a number of repetitions, perhaps written in ISO 8601.

use serde::{Deserialize, Serialize};

use super::calendar::{Period, parse_iso};

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Schedule {
    pub date: Option<i64>,
    pub period: Option<Period>,
    /// Negative for no limit.
    pub repetitions: Option<i64>,
}

impl Schedule {
    /// Reads `R3/2025-01-01T00:00:00Z/PT1H`, or any part of it.
    pub fn parse(iso: &str) -> Option<Schedule> {
        let mut schedule = Schedule::default();
        for part in iso.trim().split('/') {
            match part.split_at_checked(1)? {
                ("R", "") => schedule.repetitions = Some(-1),
                ("R", count) => schedule.repetitions = Some(count.parse().ok()?),
                ("P", period) => schedule.period = Some(parse_period(period)?),
                _ => schedule.date = Some(parse_iso(part)?),
            }
        }
        (schedule.period.is_some() || schedule.repetitions.is_none()).then_some(schedule)
    }

    /// The first time after `now`. Without a date, periods count from `started`.
    pub fn next(self, started: i64, now: i64) -> Option<i64> {
        let Some(period) = self.period else { return self.date.filter(|&date| date > now) };
        let origin = self.date.unwrap_or(started);
        // A date is itself the first repetition.
        let first = i64::from(self.date.is_none() || self.repetitions.is_none());
        let step = period.count(origin, now).saturating_add(1).max(first);
        let limit = self.repetitions.unwrap_or(1);
        (period.is_positive() && (limit < 0 || step - first < limit)).then(|| period.times(step).after(origin))
    }
}

fn parse_period(text: &str) -> Option<Period> {
    let (mut period, mut in_time) = (Period::default(), false);
    for part in text.split_inclusive(|c: char| c.is_ascii_alphabetic()) {
        let (count, unit) = part.split_at_checked(part.len() - 1)?;
        let (months, millis) = match (unit, in_time) {
            ("T", false) => {
                in_time = true;
                continue;
            }
            ("Y", false) => (12, 0),
            ("M", false) => (1, 0),
            ("W", false) => (0, 604_800_000),
            ("D", false) => (0, 86_400_000),
            ("H", true) => (0, 3_600_000),
            ("M", true) => (0, 60_000),
            ("S", true) => (0, 1000),
            _ => return None,
        };
        let count = i64::from(count.parse::<u32>().ok()?);
        period = Period {
            months: period.months.checked_add(months * count)?,
            millis: period.millis.checked_add(millis * count)?,
        };
    }
    period.is_positive().then_some(period)
}

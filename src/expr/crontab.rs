//! Crontab schedules: minutes, hours, days of the month, months, days of the week, and then perhaps seconds, a time
//! zone and milliseconds.

use std::ops::RangeInclusive;

use chrono::{DateTime, Datelike, NaiveDate, NaiveTime, TimeZone, Timelike};
use chrono_tz::Tz;

use super::{Env, Expr};

#[derive(Clone, Debug)]
pub(crate) enum Choice {
    Any,
    Value(Expr),
    Every(Expr),
    Range(Expr, Expr),
    List(Vec<Choice>),
    /// The last day of the month or of the week; with a value, the last such weekday of the month.
    Last(Option<Expr>),
    /// The working day nearest to a day of the month, or the first one.
    Weekday(Option<Expr>),
    LastWeekday,
}

#[derive(Clone, Debug)]
pub(crate) struct Crontab {
    pub fields: Vec<Choice>,
}

const FIELDS: [(&str, RangeInclusive<i64>); 9] = [
    ("minutes", 0..=59),
    ("hours", 0..=23),
    ("days of the month", 1..=31),
    ("months", 1..=12),
    ("days of the week", 0..=6),
    ("seconds", 0..=59),
    ("time zone", 0..=0),
    ("milliseconds", 0..=999),
    ("microseconds", 0..=999),
];

/// The values of each field, in order, once the expressions in it are known.
pub(crate) struct Timetable<'a> {
    allowed: Vec<Vec<u32>>,
    fields: &'a [Choice],
    zone: Tz,
}

impl Choice {
    fn values(&self, field: usize, env: &Env<'_>) -> Result<Vec<u32>, String> {
        let (name, range) = &FIELDS[field];
        let number = |expr: &Expr| {
            let value = expr.eval(env).as_long().filter(|value| range.contains(value));
            value.ok_or_else(|| format!("{name} go from {} to {}", range.start(), range.end()))
        };
        let values: Vec<i64> = match self {
            Choice::Any => range.clone().collect(),
            Choice::Value(value) => vec![number(value)?],
            Choice::Every(step) => {
                let step = step.eval(env).as_long().filter(|&step| step > 0).ok_or("`*/n` needs a number above 0")?;
                range.clone().filter(|value| value % step == 0).collect()
            }
            Choice::Range(low, high) => (number(low)?..=number(high)?).collect(),
            Choice::List(choices) => {
                let lists = choices.iter().map(|choice| choice.values(field, env)).collect::<Result<Vec<_>, _>>()?;
                lists.concat().into_iter().map(i64::from).collect()
            }
            _ if field != 2 && field != 4 => return Err(format!("`last` and `weekday` do not apply to {name}")),
            Choice::Last(day) | Choice::Weekday(day) => day.iter().map(number).collect::<Result<_, _>>()?,
            Choice::LastWeekday => Vec::new(),
        };
        let mut values: Vec<u32> = values.into_iter().map(|value| value as u32).collect();
        values.sort_unstable();
        Ok(values)
    }

    pub fn is_constant(&self) -> bool {
        match self {
            Choice::Value(value) | Choice::Every(value) => value.as_const().is_some(),
            Choice::Range(low, high) => low.as_const().is_some() && high.as_const().is_some(),
            Choice::List(choices) => choices.iter().all(Choice::is_constant),
            Choice::Last(day) | Choice::Weekday(day) => day.iter().all(|day| day.as_const().is_some()),
            Choice::Any | Choice::LastWeekday => true,
        }
    }
}

impl Crontab {
    pub fn timetable(&self, env: &Env<'_>) -> Result<Timetable<'_>, String> {
        let values = |field: usize| match self.fields.get(field) {
            Some(choice) if field != 6 => choice.values(field, env),
            _ => Ok(vec![0]),
        };
        let zone = match self.fields.get(6) {
            Some(Choice::Value(zone)) => zone_named(&zone.eval(env).to_string())?,
            _ => Tz::UTC,
        };
        Ok(Timetable { allowed: (0..FIELDS.len()).map(values).collect::<Result<_, _>>()?, fields: &self.fields, zone })
    }

    /// The first time after `time`. As in Esper it has the same milliseconds, unless the crontab gives them.
    pub fn next(&self, time: i64, env: &Env<'_>) -> Option<i64> {
        let kept = if self.fields.len() > 7 { 0 } else { time.rem_euclid(1000) };
        Some(self.timetable(env).ok()?.next(time - kept)? + kept)
    }
}

fn zone_named(name: &str) -> Result<Tz, String> {
    let hours = name.strip_prefix("GMT").and_then(|offset| offset.trim_end_matches(":00").parse::<i32>().ok());
    let known = match (name, hours) {
        ("PST", _) => "America/Los_Angeles".to_owned(),
        ("CST", _) => "America/Chicago".to_owned(),
        ("JST", _) => "Asia/Tokyo".to_owned(),
        ("IST", _) => "Asia/Kolkata".to_owned(),
        (_, Some(hours)) => format!("Etc/GMT{:+}", hours.saturating_neg()),
        _ => name.to_owned(),
    };
    known.parse().map_err(|_| format!("`{name}` is not a time zone, such as 'Europe/Zurich'"))
}

impl Timetable<'_> {
    fn next(&self, time: i64) -> Option<i64> {
        /// The calendar repeats within this many days, so a later search would find nothing new.
        const HORIZON: usize = 28 * 366;
        let start = DateTime::from_timestamp_millis(time)?.with_timezone(&self.zone).naive_local();
        let [minutes, hours, _, _, _, seconds, _, millis, _] = &self.allowed[..] else { return None };
        for day in start.date().iter_days().take(HORIZON).filter(|&day| self.allows(day)) {
            let from = if day == start.date() { start.time() } else { NaiveTime::MIN };
            let clock = hours.iter().flat_map(|&hour| minutes.iter().map(move |&minute| (hour, minute)));
            for (hour, minute) in clock.filter(|&clock| clock >= (from.hour(), from.minute())) {
                let Some(local) = self.zone.from_local_datetime(&day.and_hms_opt(hour, minute, 0)?).latest() else {
                    continue;
                };
                let offsets = seconds.iter().flat_map(|second| millis.iter().map(move |milli| second * 1000 + milli));
                let mut times = offsets.map(|offset| local.timestamp_millis() + i64::from(offset));
                if let Some(next) = times.find(|&next| next > time) {
                    return Some(next);
                }
            }
        }
        None
    }

    fn allows(&self, date: NaiveDate) -> bool {
        let (day, last, weekday) =
            (date.day(), u32::from(date.num_days_in_month()), date.weekday().num_days_from_sunday());
        let nearest_working = |wanted: u32| match (weekday + 35 + wanted - day) % 7 {
            6 if wanted == 1 => 3,
            6 => wanted - 1,
            0 if wanted == last => wanted - 2,
            0 => wanted + 1,
            _ => wanted,
        };
        let allows = |field: usize, value: u32| match (&self.fields[field], self.allowed[field].first()) {
            (Choice::Last(None), _) => value == if field == 2 { last } else { 6 },
            (Choice::Last(_), wanted) => wanted == Some(&weekday) && day + 7 > last,
            (Choice::Weekday(_), wanted) => day == nearest_working(wanted.map_or(1, |&wanted| wanted.clamp(1, last))),
            (Choice::LastWeekday, _) => day == nearest_working(last),
            _ => self.allowed[field].contains(&value),
        };
        self.allowed[3].contains(&date.month()) && allows(2, day) && allows(4, weekday)
    }
}

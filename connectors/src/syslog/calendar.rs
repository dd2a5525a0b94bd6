//! Supplies the year and zone that a syslog stamp lacks.

use chrono::{DateTime, Datelike, NaiveDate};
use chrono_tz::Tz;

use super::stamp::Stamp;
use crate::time::{self, DAY};

#[derive(Clone, Copy, Debug)]
pub struct Calendar {
    zone: Tz,
    archive: bool,
    first_year: Option<i32>,
    previous: Option<((Stamp, Tz), i64)>,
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

    pub(super) fn resolve(&mut self, stamp: Stamp, senders_zone: Option<Tz>, received: i64) -> Option<i64> {
        let zone = senders_zone.unwrap_or(self.zone);
        let (near, middle) = match self.previous {
            Some((same, time)) if same == (stamp, zone) && self.archive => return Some(time),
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
        let time = stamp.zone.and_then(|it| it.time_of(local, zone)).or_else(|| time::from_local(local, zone, near))?;
        // One device with a wrong date must not carry the rest of an archive into another year.
        let stray = self.archive && self.previous.is_some() && time.abs_diff(near) > 30 * DAY as u64;
        if !stray || self.stray.replace(time).is_some_and(|last| time.abs_diff(last) <= 30 * DAY as u64) {
            (self.previous, self.stray) = (Some(((stamp, zone), time)), None);
        }
        Some(time)
    }
}

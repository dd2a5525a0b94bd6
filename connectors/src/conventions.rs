//! How an input spells its values: what the user has said, and what the input itself shows.

use chrono_tz::Tz;
use serde::{Deserialize, Serialize};

use crate::time::{DateOrder, EpochUnit, FirstTime};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Decimal {
    Point,
    Comma,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Conventions {
    /// For times that name no zone.
    pub zone: Tz,
    pub date_order: Option<DateOrder>,
    pub epoch_unit: Option<EpochUnit>,
    pub decimal: Option<Decimal>,
    pub strictness: Strictness,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Strictness {
    /// A program's JSON.
    #[default]
    Exact,
    /// A file: keys may be in another letter case, and bytes in Windows-1252.
    Lenient,
    /// A file whose strings are tidied too.
    Tidy,
}

impl Strictness {
    pub fn of_file(exact_text: bool) -> Strictness {
        if exact_text { Strictness::Lenient } else { Strictness::Tidy }
    }
}

/// Conventions in use, with what the values so far have shown.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Spelling {
    pub given: Conventions,
    /// Whether `1.234` may be over a thousand.
    pub doubts_point: bool,
    pub first_time: FirstTime,
    pub clues: Clues,
    /// What the user should hear of the value just read.
    pub remark: Option<&'static str>,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Clues {
    pub day_first: bool,
    pub month_first: bool,
    pub decimal_point: bool,
    pub decimal_comma: bool,
    /// A value has come that reads differently under another convention.
    pub doubt: bool,
}

impl Spelling {
    pub fn new(given: Conventions) -> Spelling {
        Spelling { given, ..Spelling::default() }
    }

    pub fn is_lenient(&self) -> bool {
        self.given.strictness != Strictness::Exact
    }

    /// Adopts what the clues agree on. Returns whether the values so far should be read again.
    pub fn settle(&mut self) -> bool {
        fn agreed<T>(one: (bool, T), other: (bool, T)) -> Option<T> {
            (one.0 != other.0).then_some(if one.0 { one.1 } else { other.1 })
        }
        let Clues { day_first, month_first, decimal_point, decimal_comma, doubt } = self.clues;
        let Conventions { date_order, decimal, .. } = &mut self.given;
        *date_order = date_order.or(agreed((day_first, DateOrder::Dmy), (month_first, DateOrder::Mdy)));
        *decimal = decimal.or(agreed((decimal_point, Decimal::Point), (decimal_comma, Decimal::Comma)));
        self.doubts_point |= decimal_comma;
        if self.first_time == FirstTime::Awaited {
            self.first_time = FirstTime::Ignored;
        }
        doubt
    }
}

/// Why a text is not the value that was wanted.
#[derive(Debug, PartialEq)]
pub(crate) enum Misfit {
    Other,
    /// It has several readings. The words follow the value in a message, and name what settles it.
    Ambiguous(&'static str),
}

impl Misfit {
    pub fn explain(&self, expected: &str, value: &str) -> String {
        let shown: String = value.chars().take(40).filter(|c| !c.is_control()).collect();
        let more = if value.chars().nth(40).is_some() { "…" } else { "" };
        match self {
            Misfit::Other => format!("expected {expected}, found {shown}{more}"),
            Misfit::Ambiguous(doubt) => format!("{shown}{more} {doubt}"),
        }
    }
}

//! The spellings of one instant, and those that have several meanings.

use chrono_tz::{America::Chicago, Asia::Manila, Asia::Shanghai, Europe::Zurich, Tz, UTC};

use super::{DateOrder, EpochUnit, FirstTime, Written};
use crate::conventions::{Conventions, Spelling};

/// 2025-03-14T15:09:26Z
const INSTANT: i64 = 1_741_964_966_000;

fn read(text: &str, spelling: &mut Spelling) -> Result<i64, String> {
    Written::of_text(text, spelling).map_err(|misfit| misfit.explain("a time", text))?.resolve(spelling)
}

fn in_zone(zone: Tz) -> Spelling {
    Spelling::new(Conventions { zone, ..Conventions::default() })
}

#[test]
fn one_instant_in_many_spellings() {
    let spellings = "2025-03-14T15:09:26Z|2025-03-14 20:39:26.000+05:30|2025-03-14T10:09:26-0500|2025-03-14 16:09:26
        |2025-03-14 17:09:26+02|2025-03-14 15:09:26,000 UTC|2025-03-14 15:09:26 +0000 UTC|2025/03/14 16:09:26
        |20250314T150926Z|20250314160926|14.03.2025 16:09:26|14/03/2025 16:09:26|3/14/2025 4:09:26 PM
        |14-Mar-2025 16:09:26|14-MAR-25 16:09:26|Fri, 14 Mar 2025 15:09:26 GMT|Fri Mar 14 11:09:26 EDT 2025
        |14/Mar/2025:08:09:26 -0700|Mar 14, 2025 @ 16:09:26.000|Friday, March 14th, 2025 at 4:09:26\u{202f}pm
        |Fri Mar 14 2025 17:09:26 GMT+0200 (Eastern European Standard Time)|2025-03-14T16:09:26+01:00[Europe/Zurich]
        |/Date(1741964966000)/|1741964966|1741964966,0|1741964966000|1741964966000000|1741964966000000000
        |1.741964966E+12";
    for text in spellings.split('|') {
        assert_eq!(read(text, &mut in_zone(Zurich)), Ok(INSTANT), "{text}");
    }
    let midnight = INSTANT - INSTANT % super::DAY;
    for text in ["2025-03-14", "14.3.2025", "March 14, 2025", "2025-03-14 12:00 AM"] {
        assert_eq!(read(text, &mut in_zone(UTC)), Ok(midnight), "{text}");
    }
}

#[test]
fn what_is_no_time_or_has_several_meanings_says_so() {
    for (text, cause) in [
        ("03/04/2025 10:00", "--date-order"),
        ("25/03/14", "--date-order"),
        ("2025-03-14 10:00 CST", "--timezone"),
        ("45730.63", "--epoch-unit"),
        ("1.74196E+12", "rounded by a spreadsheet"),
        ("2025-02-30", "expected a time"),
        ("2025-03-14 25:00:00", "expected a time"),
        ("2025-03-14 15:09:26 XYZ", "expected a time"),
        ("2025-03-14 15:09:26 -99", "expected a time"),
        ("Mar 14 15:09:26", "expected a time"),
        ("Total", "expected a time"),
        ("", "expected a time"),
        ("999999999999999999", "expected a date"),
    ] {
        let error = read(text, &mut in_zone(UTC)).unwrap_err();
        assert!(error.contains(cause), "{text}: {error}");
    }
}

#[test]
fn options_settle_them() {
    for (order, text) in [(DateOrder::Dmy, "14/3/25"), (DateOrder::Mdy, "03-14-25"), (DateOrder::Ymd, "25/03/14")] {
        let spelling = &mut Spelling::new(Conventions { date_order: Some(order), ..Conventions::default() });
        assert_eq!(read(&format!("{text} 15:09:26"), spelling), Ok(INSTANT));
    }
    for (zone, text) in [(Shanghai, "23:09:26 CST"), (Chicago, "10:09:26 CDT"), (Manila, "23:09:26 PST")] {
        assert_eq!(read(&format!("2025-03-14 {text}"), &mut in_zone(zone)), Ok(INSTANT));
    }
    assert_eq!(read("2025-03-14 07:09:26 PST", &mut in_zone(UTC)), Ok(INSTANT));
    let seconds = &mut Spelling::new(Conventions { epoch_unit: Some(EpochUnit::S), ..Conventions::default() });
    assert_eq!(read("1.5", seconds), Ok(1500));
}

#[test]
fn a_files_first_time_settles_the_unit_of_small_numbers() {
    let file = |texts: [&str; 2]| {
        let spelling = &mut Spelling { first_time: FirstTime::Awaited, ..Spelling::default() };
        (texts.map(|text| read(text, spelling).unwrap()), spelling.remark.is_some())
    };
    assert_eq!(file(["5", "1000000001"]), ([5, 1_000_000_001], true));
    assert_eq!(file(["1000000001", "999999999"]), ([1_000_000_001_000, 999_999_999_000], false));
    assert_eq!(file(["1741964966000", "1741964966"]), ([INSTANT, INSTANT], true));
}

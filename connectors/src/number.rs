//! Numbers written as text, with either decimal mark and with thousands set apart.

use std::borrow::Cow;

use unicode_normalization::UnicodeNormalization;

use crate::conventions::{Decimal, Misfit, Spelling};

const AMBIGUOUS: Misfit = Misfit::Ambiguous(
    "may have a decimal mark or a thousands mark; set --decimal (a source's `decimal`) to point or comma",
);
const SPACERS: [char; 6] = [' ', '\u{a0}', '\u{202f}', '\u{2009}', '\'', '’'];

pub(crate) fn double(text: &str, spelling: &mut Spelling) -> Result<f64, Misfit> {
    plain(text, spelling)?.parse().ok().filter(|value: &f64| value.is_finite()).ok_or(Misfit::Other)
}

pub(crate) fn integer(text: &str, spelling: &mut Spelling) -> Result<i64, Misfit> {
    let plain = plain(text, spelling)?;
    plain.parse().ok().or_else(|| whole(plain.parse().ok()?)).ok_or(Misfit::Other)
}

/// The integer that a double holds exactly.
pub(crate) fn whole(value: f64) -> Option<i64> {
    (value.fract() == 0.0 && value.abs() < (1u64 << 53) as f64).then_some(value as i64)
}

/// The number as a program writes it.
pub(crate) fn plain<'t>(text: &'t str, spelling: &mut Spelling) -> Result<Cow<'t, str>, Misfit> {
    let text = text.trim();
    if text.bytes().all(|byte| byte.is_ascii_digit()) {
        return Ok(text.into());
    }
    if text.contains(|c| ('０'..='９').contains(&c)) {
        return plain(&String::from_iter(text.nfkc()), spelling).map(|narrow| narrow.into_owned().into());
    }
    let (sign, unsigned) = text.strip_prefix(['-', '−']).map_or(("", text), |rest| ("-", rest));
    let unsigned = unsigned.strip_prefix('+').filter(|_| sign.is_empty()).unwrap_or(unsigned);
    let (digits, exponent) = unsigned.split_at(unsigned.find(['e', 'E']).unwrap_or(unsigned.len()));
    let is_digits = |part: &str| part.bytes().all(|byte| byte.is_ascii_digit());
    let (whole, fraction) = digits.rsplit_once(['.', ',']).unwrap_or((digits, ""));
    if !is_digits(fraction) || !(is_digits(whole) || is_grouped(whole)) {
        return Err(Misfit::Other);
    }
    let mut point = "";
    if let Some(mark) = digits[whole.len()..].chars().next() {
        let (as_decimal, as_thousands) = (!whole.contains(mark), exponent.is_empty() && is_grouped(digits));
        if is_decimal(mark, as_decimal, as_thousands, spelling)? {
            point = ".";
        }
    }
    let whole = String::from_iter(whole.chars().filter(char::is_ascii_digit));
    Ok([sign, &whole, point, fraction, exponent].concat().into())
}

/// Whether one mark sets digits apart in threes.
fn is_grouped(digits: &str) -> bool {
    let mark = digits.chars().find(|c| !c.is_ascii_digit());
    let Some(mark) = mark.filter(|mark| matches!(mark, '.' | ',') || SPACERS.contains(mark)) else { return false };
    digits.split(mark).enumerate().all(|(index, group)| {
        let fits =
            if index == 0 { (1..=3).contains(&group.len()) && !group.starts_with('0') } else { group.len() == 3 };
        fits && group.bytes().all(|byte| byte.is_ascii_digit())
    })
}

/// Whether a number's last mark is the decimal one, given what it could be.
fn is_decimal(mark: char, as_decimal: bool, as_thousands: bool, spelling: &mut Spelling) -> Result<bool, Misfit> {
    match (as_decimal, as_thousands) {
        (false, false) => Err(Misfit::Other),
        (true, true) => {
            spelling.clues.doubt = true;
            match spelling.given.decimal {
                Some(decimal) => Ok((decimal == Decimal::Point) == (mark == '.')),
                None if mark == '.' && !spelling.doubts_point => Ok(true),
                None => Err(AMBIGUOUS),
            }
        }
        _ => {
            let clues = &mut spelling.clues;
            *(if as_decimal == (mark == '.') { &mut clues.decimal_point } else { &mut clues.decimal_comma }) = true;
            Ok(as_decimal)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings() {
        let read = |text| double(text, &mut Spelling::default());
        for text in ["1234.5", " +1234,5 ", "1,234.5", "1.234,5", "1\u{a0}234,5", "1'234.5", "1.2345E+3", "1,2345e3"] {
            assert_eq!(read(text), Ok(1234.5), "{text}");
        }
        for (text, value) in
            [("1.234", 1.234), ("0,125", 0.125), ("1.234.567", 1_234_567.0), ("−,5", -0.5), ("１２．５", 12.5)]
        {
            assert_eq!(read(text), Ok(value), "{text}");
        }
        for text in ["", ".", "-", "1,2,3", "10.0.0.1", "1 2", "1,234,5", "NaN", "inf", "1e999", "5 kg", "1e", "--1"] {
            assert_eq!(read(text), Err(Misfit::Other), "{text}");
        }
        assert_eq!(read("1,234"), Err(AMBIGUOUS));
    }

    #[test]
    fn a_clear_number_settles_the_doubtful_ones() {
        let spelling = &mut Spelling { doubts_point: true, ..Spelling::default() };
        assert_eq!(integer("25.000", spelling), Err(AMBIGUOUS));
        assert_eq!(double("0,5", spelling), Ok(0.5));
        assert!(spelling.settle());
        assert_eq!((integer("25.000", spelling), double("1,234", spelling)), (Ok(25_000), Ok(1.234)));
    }
}

//! Reads the commonest JSON values without a parser. Each function declines all that it is not sure of.
//!
//! Each takes the text from the value on, and returns with the value the number of bytes that it took.

/// The digits at `start` as a number, and where they end. The number is meaningless if there are over 18.
#[inline]
fn digits(text: &[u8], start: usize, mut value: i64) -> (i64, usize) {
    let mut end = start;
    while let Some(digit) = text.get(end).map(|byte| byte.wrapping_sub(b'0')).filter(|digit| *digit < 10) {
        value = value.wrapping_mul(10).wrapping_add(digit.into());
        end += 1;
    }
    (value, end)
}

/// The sign, the magnitude and the end of a number's whole part.
#[inline]
fn whole_part(text: &[u8]) -> Option<(bool, i64, usize)> {
    let start = usize::from(*text.first()? == b'-');
    let (value, end) = digits(text, start, 0);
    (end == start + 1 || ((2..=18).contains(&(end - start)) && text[start] != b'0')).then_some((start == 1, value, end))
}

#[inline]
pub(super) fn integer(text: &[u8]) -> Option<(i64, usize)> {
    let (negative, value, end) = whole_part(text)?;
    (!matches!(text.get(end)?, b'.' | b'e' | b'E')).then_some((if negative { -value } else { value }, end))
}

/// Up to 15 digits and a power of ten are both exact as doubles, so their quotient is correctly rounded.
#[inline(always)]
pub(super) fn double(text: &[u8]) -> Option<(f64, usize)> {
    const POWERS: [f64; 14] = [1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13];
    let (negative, mut value, mut end) = whole_part(text)?;
    let mut decimals = 0;
    if *text.get(end)? == b'.' {
        let point = end;
        (value, end) = digits(text, point + 1, value);
        decimals = Some(end - point - 1).filter(|decimals| *decimals > 0)?;
    }
    if end > 15 || (negative && value == 0) || matches!(text.get(end)?, b'e' | b'E') {
        return None;
    }
    Some(((if negative { -value } else { value }) as f64 / POWERS[decimals], end))
}

/// A string of printable ASCII with no escape.
#[inline(always)]
pub(super) fn string(text: &[u8]) -> Option<(&[u8], usize)> {
    const ONES: u64 = u64::MAX / 255;
    let content = text.strip_prefix(b"\"")?;
    let mut end = 0;
    while let Some(word) = content[end..].first_chunk().map(|bytes| u64::from_le_bytes(*bytes)) {
        // Sets the high bit of the first byte that is below `limit`, and perhaps of later ones.
        let below = |word: u64, limit: u64| word.wrapping_sub(ONES * limit) & !word;
        let equal = |byte: u8| below(word ^ (ONES * u64::from(byte)), 1);
        let unusual = (equal(b'"') | equal(b'\\') | below(word, 0x20) | word) & (ONES * 0x80);
        end += unusual.trailing_zeros() as usize / 8;
        if unusual != 0 {
            break;
        }
    }
    end += content[end..].iter().position(|byte| matches!(byte, b'"' | b'\\' | ..0x20 | 0x80..))?;
    (content[end] == b'"').then(|| (&content[..end], end + 2))
}

/// The length of a value that no column takes.
#[inline]
pub(super) fn skip(text: &[u8]) -> Option<usize> {
    match text.first()? {
        b'"' => string(text).map(|(_, length)| length),
        _ => integer(text).map(|(_, length)| length).or_else(|| double(text).map(|(_, length)| length)),
    }
}

//! Mends text: bytes that are not UTF-8, and characters that look like others or like nothing.

use std::borrow::Cow;

use encoding_rs::WINDOWS_1252;
use unicode_normalization::UnicodeNormalization;

const ESCAPE: char = '\x1b';

/// Reads UTF-8, and each byte that is no part of it as Windows-1252. The text is borrowed if there was none.
pub(crate) fn repair(bytes: &[u8]) -> Cow<'_, str> {
    if let Ok(text) = str::from_utf8(bytes) {
        return Cow::Borrowed(text);
    }
    let mut text = String::with_capacity(bytes.len() + 8);
    for chunk in bytes.utf8_chunks() {
        text += chunk.valid();
        text += &WINDOWS_1252.decode_without_bom_handling(chunk.invalid()).0;
    }
    Cow::Owned(text)
}

/// The start of a record, to show beside its fault.
pub(crate) fn excerpt(record: &[u8]) -> String {
    repair(without_partial_character(&record[..record.len().min(1024)]).trim_ascii()).into_owned()
}

/// Removes what a cut left of a last character.
pub(crate) fn without_partial_character(bytes: &[u8]) -> &[u8] {
    match str::from_utf8(bytes) {
        Err(error) if error.error_len().is_none() => &bytes[..error.valid_up_to()],
        _ => bytes,
    }
}

/// The text as a reader sees it: without colour codes, NULs and zero-width spaces, with plain spaces for the other
/// kinds, and with accents composed. It is borrowed if that changes nothing.
#[inline]
pub fn tidy(text: &str) -> Cow<'_, str> {
    if has_byte(text, is_unusual) { tidy_unusual(text) } else { text.into() }
}

/// Looks at whole blocks, the last overlapping the one before, so that the compiler can test each in one step.
#[inline]
pub(crate) fn has_byte(text: &str, is_wanted: impl Fn(u8) -> bool) -> bool {
    let Some(last) = text.as_bytes().last_chunk::<16>() else { return text.bytes().any(is_wanted) };
    let has = |block: &[u8; 16]| block.iter().fold(false, |found, byte| found | is_wanted(*byte));
    has(last) || text.as_bytes().as_chunks().0.iter().any(has)
}

/// Whether `tidy` may change text that has this byte.
#[inline]
pub(crate) fn is_unusual(byte: u8) -> bool {
    (byte as i8 <= 0) | (byte == ESCAPE as u8)
}

#[cold]
fn tidy_unusual(text: &str) -> Cow<'_, str> {
    let (mut plain, mut rest) = (String::with_capacity(text.len()), text.chars());
    while let Some(next) = rest.next() {
        match next {
            ESCAPE if let Some(after) = after_colour(rest.as_str()) => rest = after.chars(),
            '\0' | '\u{200b}' | '\u{2060}' | '\u{feff}' => {}
            '\u{a0}' | '\u{2000}'..='\u{200a}' | '\u{202f}' | '\u{205f}' => plain.push(' '),
            other => plain.push(other),
        }
    }
    if !unicode_normalization::is_nfc(&plain) {
        plain = plain.nfc().collect();
    }
    if plain == text { text.into() } else { plain.into() }
}

/// What follows a code that sets colours or clears the line's end, given the text after its escape character.
pub(crate) fn after_colour(text: &str) -> Option<&str> {
    let code = text.strip_prefix('[').map(|code| code.trim_start_matches(|c| matches!(c, '0'..='9' | ';' | ':')));
    code.and_then(|code| code.strip_prefix(['m', 'K'])).or_else(|| text.strip_prefix("(B"))
}

/// With its line end, if it has one.
#[inline]
pub(crate) fn first_line(text: &[u8]) -> &[u8] {
    &text[..memchr::memchr(b'\n', text).map_or(text.len(), |end| end + 1)]
}

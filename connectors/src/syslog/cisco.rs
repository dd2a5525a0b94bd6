//! The headers of Cisco's IOS, IOS XR and NX-OS.

use super::mnemonic::with_mnemonic;
use super::parse::{Line, first_word, is_host, tagged};
use super::stamp;
use crate::time::Cursor;

/// `[SEQUENCE: ][HOST: |HOST NODE:][SEQUENCE: ]STAMP: [TAG: ]%MNEMONIC: text`. An uptime may stand for the stamp,
/// and after a sequence number nothing need.
pub(super) fn parse(text: &str) -> Option<Line<'_>> {
    let start = after_sequence_numbers(text);
    let (word, after) = first_word(start);
    let (host, rest) = match word.strip_suffix(':') {
        Some(host) if is_host(host) && after_uptime(start).is_none() => (Some(host), after_sequence_numbers(after)),
        _ => match (after_node(start), is_host(word).then(|| after_node(after)).flatten()) {
            (Some(rest), _) => (None, rest),
            (None, Some(rest)) => (Some(word), rest),
            (None, None) => (None, start),
        },
    };
    let line = match stamp::read(rest) {
        Some((stamp, rest)) => {
            // A zone has whatever name it was given on the device.
            let rest = rest.trim_ascii_start();
            let (zone, rest) = rest.split_at(rest.bytes().position(|byte| matches!(byte, b':' | b' '))?);
            let rest = rest.strip_prefix(':')?;
            let line = with_mnemonic(Line { stamp: Some(stamp), ..tagged(rest.trim_ascii_start()) });
            Some(line).filter(|line| zone.is_empty() || line.mnemonic.is_some())?
        }
        None => {
            let rest = after_uptime(rest).or((start.len() < text.len()).then_some(rest))?;
            with_mnemonic(tagged(Some(rest).filter(|rest| rest.starts_with('%'))?))
        }
    };
    Some(Line { host, ..line })
}

fn after_sequence_numbers(mut text: &str) -> &str {
    loop {
        let digits = Cursor(text).digits();
        match text[digits..].strip_prefix(": ") {
            Some(rest) if digits > 0 => text = rest.trim_ascii_start(),
            _ => return text,
        }
    }
}

/// `00:01:23: `, `3d04h: `, `1w2d: ` or `1y12w: `.
fn after_uptime(text: &str) -> Option<&str> {
    let mut cursor = Cursor(text);
    if cursor.attempt(Cursor::time_of_day).is_none() {
        for _ in 0..2 {
            cursor.number(1, 3)?;
            cursor.take(['y', 'w', 'd', 'h'])?;
        }
    }
    cursor.0.strip_prefix(": ")
}

/// Skips the card that IOS XR names, such as `RP/0/RSP0/CPU0:`.
fn after_node(text: &str) -> Option<&str> {
    let length =
        text.bytes().take_while(|byte| byte.is_ascii_uppercase() || matches!(byte, b'/' | b'0'..=b'9')).count();
    text[length..].strip_prefix(':').filter(|_| text[..length].contains('/')).map(str::trim_ascii_start)
}

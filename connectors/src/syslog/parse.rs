//! Splits a syslog line into its parts. Nothing is refused: what is not recognised stays in the message.

use std::net::Ipv6Addr;

use super::rfc5424;
use super::stamp::{self, Stamp};

#[derive(Debug, Default)]
pub(super) struct Line<'a> {
    pub priority: Option<u8>,
    pub stamp: Option<Stamp>,
    pub host: Option<&'a str>,
    pub app: Option<&'a str>,
    pub pid: Option<&'a str>,
    pub msgid: Option<&'a str>,
    pub mnemonic: Option<&'a str>,
    /// Structured data, as JSON text.
    pub data: Option<String>,
    pub message: &'a str,
}

pub(super) fn parse(text: &str) -> Line<'_> {
    let (priority, text) = priority(text).map_or((None, text), |(value, rest)| (Some(value), rest));
    let mut line = rfc5424::parse(text).map(with_vendor_header).unwrap_or_else(|| traditional(text));
    line.priority = priority;
    line
}

fn priority(text: &str) -> Option<(u8, &str)> {
    let text = text.strip_prefix('<')?;
    let (digits, rest) = text.split_at(text.bytes().take_while(u8::is_ascii_digit).count());
    Some((digits.parse().ok().filter(|value| *value <= 191)?, rest.strip_prefix('>')?))
}

/// RFC 3164, the files that syslog daemons write, and what Cisco devices send.
fn traditional(text: &str) -> Line<'_> {
    let text = text.trim_ascii_start();
    let Some((stamp, rest)) = stamp::read(text) else {
        return cisco(text).unwrap_or_else(|| with_vendor_header(tagged(text)));
    };
    let rest = rest.trim_ascii_start();
    let (word, after) = first_word(rest);
    let (host, rest) = if is_host(word) { (Some(word), after) } else { (None, rest) };
    let rest = rest.strip_prefix(':').unwrap_or(rest).trim_ascii_start();
    // A relay puts its own header before the device's. Its stamp is kept, and the name the device gives itself.
    let line = cisco(rest).filter(|line| line.mnemonic.is_some()).unwrap_or_else(|| with_vendor_header(tagged(rest)));
    Line { stamp: Some(stamp), host: line.host.or(host), ..line }
}

/// `[SEQUENCE: ][HOST: |HOST NODE:][SEQUENCE: ]STAMP: [TAG: ]%MNEMONIC: text`, or a sequence number and a mnemonic.
fn cisco(text: &str) -> Option<Line<'_>> {
    let start = after_sequence_numbers(text);
    let (word, after) = first_word(start);
    let (host, rest) = match word.strip_suffix(':') {
        Some(host) if is_host(host) => (Some(host), after_sequence_numbers(after)),
        _ => match (after_node(start), is_host(word).then(|| after_node(after)).flatten()) {
            (Some(rest), _) => (None, rest),
            (None, Some(rest)) => (Some(word), rest),
            (None, None) => (None, start),
        },
    };
    let line = match stamp::read(rest) {
        Some((stamp, rest)) => {
            let rest = rest.trim_ascii_start().strip_prefix(':')?;
            Line { stamp: Some(stamp), ..tagged(rest.trim_ascii_start()) }
        }
        None if start.len() < text.len() && rest.starts_with('%') => tagged(rest),
        None => return None,
    };
    Some(Line { host, ..with_mnemonic(line) })
}

fn after_sequence_numbers(mut text: &str) -> &str {
    loop {
        let digits = text.bytes().take_while(u8::is_ascii_digit).count();
        match text[digits..].strip_prefix(": ") {
            Some(rest) if digits > 0 => text = rest.trim_ascii_start(),
            _ => return text,
        }
    }
}

/// Skips the card that IOS XR names, such as `RP/0/RSP0/CPU0:`.
fn after_node(text: &str) -> Option<&str> {
    let length =
        text.bytes().take_while(|byte| byte.is_ascii_uppercase() || matches!(byte, b'/' | b'0'..=b'9')).count();
    text[length..].strip_prefix(':').filter(|_| text[..length].contains('/'))
}

fn first_word(text: &str) -> (&str, &str) {
    let (word, rest) = text.split_at(text.bytes().position(|byte| byte == b' ').unwrap_or(text.len()));
    (word, rest.trim_ascii_start())
}

fn is_host(word: &str) -> bool {
    let plain = word.bytes().all(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'.' | b'-' | b'_' | 0x80..));
    (plain && !word.is_empty()) || (word.matches(':').count() > 1 && word.parse::<Ipv6Addr>().is_ok())
}

/// Splits off `app:` or `app[pid]:`.
fn tagged(text: &str) -> Line<'_> {
    let (word, message) = first_word(text);
    let Some(tag) = word.strip_suffix(':').filter(|tag| !tag.is_empty() && !tag.starts_with('%')) else {
        return Line { message: text, ..Line::default() };
    };
    match tag.strip_suffix(']').and_then(|tag| tag.rsplit_once('[')) {
        Some((app, pid)) => Line { app: Some(app), pid: Some(pid), message, ..Line::default() },
        None => Line { app: Some(tag), message, ..Line::default() },
    }
}

/// Finds the mnemonic, even behind what a relay left of a device's header.
fn with_vendor_header(line: Line<'_>) -> Line<'_> {
    let text = line.message.trim_ascii_start();
    let inner = match stamp::read(text) {
        Some((_, rest)) => Some(with_mnemonic(tagged(rest.trim_start_matches([' ', ':'])))),
        None => cisco(text),
    };
    match inner.filter(|inner| inner.mnemonic.is_some()) {
        Some(inner) => Line { mnemonic: inner.mnemonic, message: inner.message, ..line },
        None => with_mnemonic(line),
    }
}

fn with_mnemonic(line: Line<'_>) -> Line<'_> {
    let text = line.message.trim_ascii_start();
    let bare = text.trim_start_matches('%');
    let marked = bare.len() < text.len();
    let in_code = |byte: &u8| byte.is_ascii_uppercase() || matches!(byte, b'0'..=b'9' | b'_' | b'-');
    let (code, rest) = bare.split_at(bare.bytes().take_while(in_code).count());
    match rest.trim_ascii_start().strip_prefix(':') {
        Some(message) if (marked && !code.is_empty()) || is_junos_tag(code) => {
            Line { mnemonic: Some(code), message: message.trim_ascii_start(), ..line }
        }
        _ => Line { mnemonic: line.msgid.filter(|id| is_junos_tag(id)), ..line },
    }
}

fn is_junos_tag(word: &str) -> bool {
    word.starts_with(|c: char| c.is_ascii_uppercase())
        && word.contains('_')
        && word.bytes().all(|byte| byte.is_ascii_uppercase() || matches!(byte, b'0'..=b'9' | b'_'))
}

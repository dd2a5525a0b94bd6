//! Splits a syslog line into its parts. Nothing is refused: what is not recognised stays in the message.

use std::net::Ipv6Addr;

use super::mnemonic::{self, with_mnemonic};
use super::stamp::{self, Stamp};
use super::{cisco, fortinet, rfc5424};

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
    /// The message is Fortinet's `name=value` pairs.
    pub has_pairs: bool,
    /// The stamp is a relay's, and not the host's.
    pub relayed: bool,
    /// No header was recognised.
    pub unparsed: bool,
}

pub(super) fn parse(text: &str) -> Line<'_> {
    let (priority, text) = priority(text).map_or((None, text), |(value, rest)| (Some(value), rest));
    let mut line = rfc5424::parse(text).map(with_vendor_header).unwrap_or_else(|| {
        let line = traditional(text);
        let is_tagged = priority.is_some() && line.app.is_some();
        Line { unparsed: line.stamp.is_none() && line.host.or(line.mnemonic).is_none() && !is_tagged, ..line }
    });
    line.priority = priority;
    line
}

fn priority(text: &str) -> Option<(u8, &str)> {
    let text = text.strip_prefix('<')?;
    let (digits, rest) = text.split_at(text.bytes().take_while(u8::is_ascii_digit).count());
    Some((digits.parse().ok().filter(|value| *value <= 191)?, rest.strip_prefix('>')?))
}

/// RFC 3164, the files that syslog daemons write, and what devices send.
fn traditional(text: &str) -> Line<'_> {
    let text = text.trim_ascii_start();
    let Some((stamp, rest)) = stamp::read(after_colon(text)).or_else(|| stamp::read_epoch(after_version(text))) else {
        let line = cisco::parse(text).or_else(|| host_first(text));
        return line.unwrap_or_else(|| with_vendor_header(tagged(text)));
    };
    let rest = rest.trim_ascii_start();
    let (word, after) = first_word(rest);
    let has_host = is_host(word) && !rest.starts_with("last message repeated");
    let (host, rest) = if has_host { (Some(unbracketed(word)), after) } else { (None, rest) };
    let rest = after_colon(rest);
    // A relay puts its own header before the device's. Its stamp is kept, and the name the device gives itself.
    let relayed = may_hold_header(rest).then(|| cisco::parse(rest)).flatten();
    let line = match relayed.filter(|line| line.mnemonic.is_some()) {
        Some(line) => Line { relayed: true, ..line },
        None => with_vendor_header(tagged(rest)),
    };
    Line { stamp: Some(stamp), host: line.host.or(host), relayed: line.relayed || line.has_pairs, ..line }
}

/// A device's header has a time of day, or else is followed by a `%`. Most messages have neither.
fn may_hold_header(text: &str) -> bool {
    let bytes = text.as_bytes();
    let is_digit = |at: usize| bytes.get(at).is_some_and(u8::is_ascii_digit);
    memchr::memchr2_iter(b':', b'%', bytes)
        .any(|at| bytes[at] == b'%' || (is_digit(at.wrapping_sub(1)) && is_digit(at + 1)))
}

/// Where a Cisco device has no name to give, the colon stays.
fn after_colon(text: &str) -> &str {
    text.strip_prefix(':').map_or(text, str::trim_ascii_start)
}

/// Meraki's lines begin as those of RFC 5424 do.
fn after_version(text: &str) -> &str {
    text.strip_prefix("1 ").unwrap_or(text)
}

/// A line with no stamp before its host. The first word is taken for one only if a sure sign follows.
fn host_first(text: &str) -> Option<Line<'_>> {
    let (host, rest) = first_word(after_seconds_since_boot(text).unwrap_or(text));
    let line = with_mnemonic(tagged(after_colon(rest)));
    let (app, after) = first_word(rest);
    let line = match stamp::read(after).filter(|(stamp, _)| stamp.year.is_some()) {
        _ if line.pid.is_some() || line.app == Some("kernel") => line,
        _ if line.mnemonic.is_some() && after_colon(rest).starts_with('%') => line,
        // Opengear's console servers.
        Some((stamp, message)) if is_host(app) => {
            Line { stamp: Some(stamp), app: Some(app), message: message.trim_ascii_start(), ..Line::default() }
        }
        _ => return None,
    };
    is_host(host).then(|| Line { host: Some(unbracketed(host)), ..line })
}

/// `[  12.345678] `, as from `journalctl --output short-monotonic`.
fn after_seconds_since_boot(text: &str) -> Option<&str> {
    text.strip_prefix('[')?.trim_start_matches(|c| matches!(c, ' ' | '.' | '0'..='9')).strip_prefix("] ")
}

pub(super) fn first_word(text: &str) -> (&str, &str) {
    let (word, rest) = text.split_at(text.bytes().position(|byte| byte == b' ').unwrap_or(text.len()));
    (word, rest.trim_ascii_start())
}

pub(super) fn is_host(word: &str) -> bool {
    let plain = word.bytes().all(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'.' | b'-' | b'_' | 0x80..));
    (plain && !word.is_empty()) || (word.bytes().filter(|byte| *byte == b':').count() > 1 && is_ipv6(word))
}

fn is_ipv6(word: &str) -> bool {
    let (address, scope) = unbracketed(word).split_once('%').unwrap_or((unbracketed(word), ""));
    address.parse::<Ipv6Addr>().is_ok() && !scope.ends_with(':')
}

fn unbracketed(host: &str) -> &str {
    host.strip_prefix('[').and_then(|host| host.strip_suffix(']')).unwrap_or(host)
}

/// Splits off `app:`, `app[pid]:` or `app[pid]`.
pub(super) fn tagged(text: &str) -> Line<'_> {
    let untagged = Line { message: text, ..Line::default() };
    if text.starts_with(['%', ':']) || mnemonic::huawei(text).is_some() {
        return untagged;
    }
    let (word, message) = first_word(text);
    let Some(tag) = word.strip_suffix(':') else {
        return with_bare_pid(word, text).unwrap_or(untagged);
    };
    match tag.strip_suffix(']').and_then(|tag| tag.rsplit_once('[')) {
        Some((app, pid)) => Line { app: Some(app), pid: Some(pid), message, ..Line::default() },
        None => Line { app: Some(tag), message, ..Line::default() },
    }
}

/// A tag that lacks its colon, or the space after it. `word` is the first of `text`.
fn with_bare_pid<'a>(word: &'a str, text: &'a str) -> Option<Line<'a>> {
    let (app, rest) = word.split_once('[').filter(|(app, _)| is_host(app))?;
    let (pid, rest) = rest.split_once(']').filter(|(pid, _)| pid.parse::<u32>().is_ok())?;
    let message = after_colon(&text[word.len() - rest.len()..]).trim_ascii_start();
    let line = Line { app: Some(app), pid: Some(pid), message, ..Line::default() };
    (rest.is_empty() || rest.starts_with(':')).then_some(line)
}

/// Finds the mnemonic, even behind what a relay left of a device's header.
fn with_vendor_header(line: Line<'_>) -> Line<'_> {
    let text = line.message.trim_ascii_start();
    if fortinet::has_pairs(text) {
        return fortinet::with_header(line);
    }
    if !may_hold_header(text) {
        return with_mnemonic(line);
    }
    let inner = match stamp::read(text) {
        Some((_, rest)) => Some(with_mnemonic(tagged(rest.trim_start_matches([' ', ':'])))),
        None => cisco::parse(text),
    };
    match inner.filter(|inner| inner.mnemonic.is_some()) {
        Some(inner) => Line { mnemonic: inner.mnemonic, message: inner.message, ..line },
        None => with_mnemonic(line),
    }
}

//! Fortinet's lines, whose header is among their `name=value` pairs.

use serde_json::{Map, Value, json};

use super::parse::Line;
use super::stamp::{self, Stamp};
use crate::time::Cursor;

pub(super) fn has_pairs(text: &str) -> bool {
    matches!(text.as_bytes(), [b'd' | b't' | b'l', ..])
        && ["date=", "time=", "timestamp=", "devname=", "logver="].iter().any(|first| text.starts_with(first))
        && pairs(text).any(|(name, _)| name == "logid" || name == "log_id")
}

/// Takes the device's name, the message's id, and the stamp unless a relay has given one.
pub(super) fn with_header(line: Line<'_>) -> Line<'_> {
    let value = |wanted: &str| pairs(line.message).find(|(name, _)| *name == wanted).map(|(_, value)| value);
    let stamp = line.stamp.or_else(|| {
        let (stamp, _) = stamp::read(&format!("{} {}", value("date")?, value("time")?))?;
        Some(Stamp { zone: value("tz").and_then(|zone| Cursor(zone).zone()), ..stamp })
    });
    let (host, msgid) = (value("devname").or(line.host), value("logid").or_else(|| value("log_id")));
    Line { stamp, host, msgid, has_pairs: true, ..line }
}

/// The pairs in the shape of structured data.
pub(super) fn data(message: &str) -> String {
    let unescaped = |value: &str| value.split("\\\\").map(|it| it.replace("\\\"", "\"")).collect::<Vec<_>>().join("\\");
    let pairs: Map<String, Value> = pairs(message).map(|(name, it)| (name.to_owned(), unescaped(it).into())).collect();
    json!({ "fortinet": pairs }).to_string()
}

/// Values come without their quotes. Pairs are set apart by spaces, or in the CSV format by commas.
fn pairs(mut text: &str) -> impl Iterator<Item = (&str, &str)> {
    std::iter::from_fn(move || {
        let (name, rest) = text.trim_start_matches([' ', ',']).split_once('=')?;
        let value;
        (value, text) = match rest.strip_prefix('"') {
            Some(quoted) => {
                let mut escaped = false;
                let end = quoted.bytes().position(|byte| {
                    let closes = byte == b'"' && !escaped;
                    escaped = byte == b'\\' && !escaped;
                    closes
                });
                end.map_or((quoted, ""), |end| (&quoted[..end], &quoted[end + 1..]))
            }
            None => rest.split_at(rest.find([' ', ',']).unwrap_or(rest.len())),
        };
        Some((name.rsplit([' ', ',']).next()?, value))
    })
}

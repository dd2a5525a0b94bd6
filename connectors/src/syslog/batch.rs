//! Collects syslog lines into batches of the built-in `Syslog` type.

use std::borrow::Cow;
use std::mem::{replace, take};
use std::ops::AddAssign;
use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, Int32Builder, Int64Array, RecordBatch, StringBuilder, new_null_array};
use arrow::buffer::BooleanBuffer;
use arrow::datatypes::{DataType, SchemaRef};

use super::parse::{Line, parse};
use super::{Calendar, SenderZones, fortinet};
use crate::text;

const TEXT_FIELDS: [&str; 9] = ["host", "app", "pid", "msgid", "mnemonic", "message", "data", "peer", "raw"];
const DATA: usize = 6;
/// How rsyslog writes an escape character.
const WRITTEN_ESCAPE: &str = "#033";

/// The lines that had each flag.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Flagged {
    pub unparsed: u64,
    pub truncated: u64,
    pub not_utf8: u64,
}

impl AddAssign for Flagged {
    fn add_assign(&mut self, more: Flagged) {
        self.unparsed += more.unparsed;
        self.truncated += more.truncated;
        self.not_utf8 += more.not_utf8;
    }
}

pub(crate) struct Builder {
    schema: SchemaRef,
    calendar: Calendar,
    senders: Option<Arc<SenderZones>>,
    ts: Vec<i64>,
    received: Vec<i64>,
    facility: Int32Builder,
    severity: Int32Builder,
    /// In the order of `TEXT_FIELDS`; `None` for a field that is not wanted.
    texts: [Option<StringBuilder>; 9],
    /// The rows that are unparsed, truncated and not UTF-8.
    flagged: [Vec<usize>; 3],
}

impl Builder {
    /// `wanted` has a flag for each field of the schema.
    pub fn new(schema: SchemaRef, wanted: &[bool], calendar: Calendar, senders: Option<Arc<SenderZones>>) -> Builder {
        let texts = TEXT_FIELDS.map(|name| {
            schema.index_of(name).is_ok_and(|index| wanted[index]).then(|| StringBuilder::with_capacity(0, 0))
        });
        let (facility, severity) = (Int32Builder::with_capacity(0), Int32Builder::with_capacity(0));
        let (ts, received, flagged) = Default::default();
        Builder { schema, calendar, senders, ts, received, facility, severity, texts, flagged }
    }

    /// Returns whether the line was UTF-8.
    pub fn push(&mut self, bytes: &[u8], truncated: bool, received: i64, peer: Option<&str>) -> bool {
        let repaired = text::repair(if truncated { text::without_partial_character(bytes) } else { bytes });
        let not_utf8 = matches!(repaired, Cow::Owned(_));
        let raw = repaired.trim_end_matches(['\n', '\r', '\0']);
        let tidied = tidy(raw);
        let mut line = parse(tidied.trim_ascii_end());
        if line.unparsed | truncated | not_utf8 {
            let raised = self.flagged.iter_mut().zip([line.unparsed, truncated, not_utf8]).filter(|(_, up)| *up);
            raised.for_each(|(rows, _)| rows.push(self.ts.len()));
        }
        self.push_times(&line, received, peer);
        self.facility.append_option(line.priority.map(|priority| i32::from(priority >> 3)));
        self.severity.append_option(line.priority.map(|priority| i32::from(priority & 7)));
        if line.has_pairs && self.texts[DATA].is_some() {
            line.data.get_or_insert_with(|| fortinet::data(line.message));
        }
        let (host, message, data) = (line.host.or(peer), Some(line.message), line.data.as_deref());
        let values = [host, line.app, line.pid, line.msgid, line.mnemonic, message, data, peer, Some(raw)];
        for (builder, value) in self.texts.iter_mut().zip(values) {
            if let Some(builder) = builder {
                builder.append_option(value);
            }
        }
        !not_utf8
    }

    fn push_times(&mut self, line: &Line<'_>, received: i64, peer: Option<&str>) {
        let previous = self.calendar.previous();
        let zone = self.senders.as_ref().and_then(|senders| senders.of(line.host.filter(|_| !line.relayed), peer));
        let stamped = line.stamp.and_then(|stamp| self.calendar.resolve(stamp, zone, received));
        if self.calendar.is_archive() {
            // A file has no time of receipt: a line without a stamp goes with its neighbours.
            let ts = stamped.or(previous).unwrap_or(received);
            if previous.is_none() && stamped.is_some() {
                self.ts.fill(ts);
                self.received.fill(ts);
            }
            self.ts.push(ts);
            self.received.push(ts);
        } else {
            self.ts.push(stamped.unwrap_or(received));
            self.received.push(received);
        }
    }

    pub fn finish(&mut self) -> (RecordBatch, Flagged) {
        let (rows, flagged) = (self.ts.len(), take(&mut self.flagged));
        let flags = |raised: &[usize]| -> ArrayRef {
            let flags = match raised {
                [] => BooleanBuffer::new_unset(rows),
                _ => BooleanBuffer::collect_bool(rows, |row| raised.binary_search(&row).is_ok()),
            };
            Arc::new(BooleanArray::new(flags, None))
        };
        let columns = self.schema.fields().iter().map(|field| -> ArrayRef {
            let text = TEXT_FIELDS.iter().position(|name| name == field.name()).and_then(|at| self.texts[at].as_mut());
            match (field.name().as_str(), field.data_type(), text) {
                ("ts", DataType::Int64, _) => Arc::new(Int64Array::from(take(&mut self.ts))),
                ("received", DataType::Int64, _) => Arc::new(Int64Array::from(take(&mut self.received))),
                ("facility", DataType::Int32, _) => Arc::new(self.facility.finish()),
                ("severity", DataType::Int32, _) => Arc::new(self.severity.finish()),
                ("unparsed", DataType::Boolean, _) => flags(&flagged[0]),
                ("truncated", DataType::Boolean, _) => flags(&flagged[1]),
                ("not_utf8", DataType::Boolean, _) => flags(&flagged[2]),
                (_, DataType::Utf8, Some(builder)) => {
                    // The next batch is likely to be as large, and growing would copy it.
                    let bytes = builder.values_slice().len();
                    let next = StringBuilder::with_capacity(rows + rows / 16, bytes + bytes / 16);
                    Arc::new(replace(builder, next).finish())
                }
                (_, other, _) => new_null_array(other, rows),
            }
        });
        let batch = RecordBatch::try_new(self.schema.clone(), columns.collect());
        let [unparsed, truncated, not_utf8] = flagged.map(|rows| rows.len() as u64);
        (batch.expect("the columns were built from this schema"), Flagged { unparsed, truncated, not_utf8 })
    }
}

/// Tidies a line, whose colour codes may have passed through rsyslog.
#[inline]
fn tidy(line: &str) -> Cow<'_, str> {
    if !text::has_byte(line, |byte| text::is_unusual(byte) | (byte == b'#')) {
        return line.into();
    }
    let Some((start, rest)) = line.split_once(WRITTEN_ESCAPE) else { return text::tidy(line) };
    let parts =
        rest.split(WRITTEN_ESCAPE).flat_map(|it| text::after_colour(it).map_or([WRITTEN_ESCAPE, it], |it| ["", it]));
    text::tidy(&String::from_iter([start].into_iter().chain(parts))).into_owned().into()
}

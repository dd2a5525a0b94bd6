//! Collects syslog lines into batches of the built-in `Syslog` type.

use std::mem::take;
use std::sync::Arc;

use arrow::array::{ArrayRef, Int32Builder, Int64Array, RecordBatch, StringBuilder, new_null_array};
use arrow::datatypes::{DataType, SchemaRef};

use super::Calendar;
use super::parse::parse;

const TEXT_FIELDS: [&str; 9] = ["host", "app", "pid", "msgid", "mnemonic", "message", "data", "peer", "raw"];

pub(crate) struct Builder {
    schema: SchemaRef,
    calendar: Calendar,
    ts: Vec<i64>,
    received: Vec<i64>,
    facility: Int32Builder,
    severity: Int32Builder,
    /// In the order of `TEXT_FIELDS`; `None` for a field that is not wanted.
    texts: [Option<StringBuilder>; 9],
}

impl Builder {
    /// `wanted` has a flag for each field of the schema.
    pub fn new(schema: SchemaRef, wanted: &[bool], calendar: Calendar) -> Builder {
        let texts = TEXT_FIELDS.map(|name| {
            schema.index_of(name).is_ok_and(|index| wanted[index]).then(|| StringBuilder::with_capacity(0, 0))
        });
        let (facility, severity) = (Int32Builder::with_capacity(0), Int32Builder::with_capacity(0));
        Builder { schema, calendar, ts: Vec::new(), received: Vec::new(), facility, severity, texts }
    }

    pub fn push(&mut self, bytes: &[u8], received: i64, peer: Option<&str>) {
        let repaired;
        let text = match str::from_utf8(bytes) {
            Ok(text) => text,
            Err(_) => {
                repaired = String::from_utf8_lossy(bytes);
                &repaired
            }
        };
        let raw = text.trim_end_matches(['\n', '\r', '\0']);
        let line = parse(raw);
        let previous = self.calendar.previous();
        let stamped = line.stamp.and_then(|stamp| self.calendar.resolve(stamp, received));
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
        self.facility.append_option(line.priority.map(|priority| i32::from(priority >> 3)));
        self.severity.append_option(line.priority.map(|priority| i32::from(priority & 7)));
        let (host, message, data) = (line.host.or(peer), Some(line.message), line.data.as_deref());
        let values = [host, line.app, line.pid, line.msgid, line.mnemonic, message, data, peer, Some(raw)];
        for (builder, value) in self.texts.iter_mut().zip(values) {
            if let Some(builder) = builder {
                builder.append_option(value);
            }
        }
    }

    pub fn finish(&mut self) -> RecordBatch {
        let rows = self.ts.len();
        let columns = self.schema.fields().iter().map(|field| -> ArrayRef {
            let text = TEXT_FIELDS.iter().position(|name| name == field.name()).and_then(|at| self.texts[at].as_mut());
            match (field.name().as_str(), field.data_type(), text) {
                ("ts", DataType::Int64, _) => Arc::new(Int64Array::from(take(&mut self.ts))),
                ("received", DataType::Int64, _) => Arc::new(Int64Array::from(take(&mut self.received))),
                ("facility", DataType::Int32, _) => Arc::new(self.facility.finish()),
                ("severity", DataType::Int32, _) => Arc::new(self.severity.finish()),
                (_, DataType::Utf8, Some(builder)) => Arc::new(builder.finish()),
                (_, other, _) => new_null_array(other, rows),
            }
        });
        RecordBatch::try_new(self.schema.clone(), columns.collect()).expect("the columns were built from this schema")
    }
}

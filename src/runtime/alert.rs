//! An alert, and its one JSON form.

use std::io::Write;

use chrono::{DateTime, Datelike, Timelike};
use espial_connectors::json::RowWriter;

use crate::engine::{Kind, Results};

pub(crate) struct Alert<'a> {
    /// Counts from 1, in the order of emission.
    pub number: u64,
    pub statement: &'a str,
    pub kind: Kind,
    pub time: i64,
    rows: &'a RowWriter<'a>,
    row: usize,
}

/// Receives alerts in order.
pub(crate) type Emit<'e> = &'e mut dyn FnMut(&Alert<'_>);

/// How the JSON of every alert from `origin` begins. The alert's number follows.
pub(crate) fn line_start(origin: &str) -> String {
    format!(r#"{{"id":"{origin}-"#)
}

impl Alert<'_> {
    /// Appends the alert, without a line end.
    pub fn write_json(&self, line_start: &str, out: &mut Vec<u8>) {
        write!(out, r#"{line_start}{}","#, self.number).ok();
        self.write_members(out);
    }

    /// For an alert that gets its id later.
    pub fn json_without_id(&self) -> Vec<u8> {
        let mut json = vec![b'{'];
        self.write_members(&mut json);
        json
    }

    fn write_members(&self, out: &mut Vec<u8>) {
        let kind = if self.kind == Kind::Insert { "insert" } else { "remove" };
        out.extend_from_slice(br#""statement":"#);
        serde_json::to_writer(&mut *out, self.statement).ok();
        write!(out, r#","kind":"{kind}","time":"{}","event":"#, Rfc3339(self.time)).ok();
        self.rows.write(self.row, out);
        out.push(b'}');
    }

    pub fn event(&self) -> String {
        self.rows.text(self.row)
    }
}

/// Shows epoch milliseconds in UTC.
pub(crate) struct Rfc3339(pub i64);

impl std::fmt::Display for Rfc3339 {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Some(time) = DateTime::from_timestamp_millis(self.0).map(|time| time.naive_utc()) else {
            return self.0.fmt(f);
        };
        let (year, month, day) = (time.year(), time.month(), time.day());
        let (hour, minute, second, millis) = (time.hour(), time.minute(), time.second(), self.0.rem_euclid(1000));
        write!(f, "{year:04}-{month:02}-{day:02}T{hour:02}:{minute:02}:{second:02}.{millis:03}Z")
    }
}

/// Emits the rows of all statements in the order that they were made, numbering them after `last`.
pub(super) fn emit_all(results: &[Results], last: &mut u64, emit: Emit<'_>) {
    let writers: Vec<RowWriter<'_>> = results.iter().map(|it| RowWriter::new(&it.rows)).collect();
    let mut order = Vec::new();
    for (index, of_statement) in results.iter().enumerate() {
        order.extend(of_statement.sequence.iter().enumerate().map(|(row, sequence)| (*sequence, index, row)));
    }
    order.sort();
    for (_, index, row) in order {
        let Results { statements, kinds, times, .. } = &results[index];
        *last += 1;
        emit(&Alert {
            number: *last,
            statement: &statements[row],
            kind: kinds[row],
            time: times[row],
            rows: &writers[index],
            row,
        });
    }
}

//! Collects records until they are taken as a batch.

use std::mem::{replace, take};

use arrow::array::RecordBatch;

use super::times::Times;
use super::{Decoded, Decoding, Format, Notes, Reject};
use crate::conventions::Spelling;
use crate::{json, syslog, text, time};

const NOT_UTF8: &str = "bytes that are not UTF-8 are read as Windows-1252; \
    --encoding (a source's `encoding`) names another code page";

enum Builder {
    Json(Box<json::Decoder>),
    Syslog(Box<syslog::Builder>),
}

pub struct RecordDecoder {
    decoding: Decoding,
    builder: Builder,
    times: Vec<i64>,
    rejects: Vec<Reject>,
    notes: Notes,
}

impl Decoding {
    pub fn decoder(&self) -> RecordDecoder {
        let schema = self.schema.clone();
        let builder = match self.format {
            Format::Json => {
                let decoder = json::Decoder::new(schema).expect("the schema was checked").keep_only(&self.wanted);
                Builder::Json(Box::new(decoder.with_times(&self.time_columns, self.spelling)))
            }
            Format::Syslog(calendar) => {
                Builder::Syslog(Box::new(syslog::Builder::new(schema, &self.wanted, calendar, self.senders.clone())))
            }
        };
        let (mut decoding, (times, rejects, notes)) = (self.clone(), Default::default());
        if let Format::Syslog(_) = self.format {
            decoding.spelling.given.epoch_unit = Some(time::EpochUnit::Ms);
        }
        RecordDecoder { decoding, builder, times, rejects, notes }
    }
}

impl Notes {
    pub(super) fn remark(&mut self, position: u64, remark: &'static str) {
        if self.remarks.iter().all(|(_, made)| *made != remark) {
            self.remarks.push((position, remark));
        }
    }
}

impl RecordDecoder {
    pub fn push(&mut self, record: &[u8], position: u64, received: i64, peer: Option<&str>) {
        self.push_line(record, false, position, received, peer);
    }

    /// `truncated` is a flag for syslog.
    #[inline]
    pub(crate) fn push_line(
        &mut self,
        record: &[u8],
        truncated: bool,
        position: u64,
        received: i64,
        peer: Option<&str>,
    ) {
        let record = record.strip_prefix("\u{feff}".as_bytes()).unwrap_or(record);
        match &mut self.builder {
            Builder::Json(decoder) => {
                if let Err(cause) = decoder.push(record) {
                    if !self.push_repaired(record, position, cause) {
                        return;
                    }
                } else if let Some(remark) = decoder.spelling.remark.take() {
                    self.notes.remark(position, remark);
                }
            }
            Builder::Syslog(builder) => {
                if !builder.push(record, truncated, received, peer) && self.decoding.spelling.is_lenient() {
                    self.notes.remark(position, NOT_UTF8);
                }
            }
        }
        self.note_row(position, received);
    }

    /// Tries again a record that may have failed for its encoding, and else rejects it. Returns whether it is taken.
    #[cold]
    fn push_repaired(&mut self, record: &[u8], position: u64, mut cause: String) -> bool {
        if let Builder::Json(decoder) = &mut self.builder
            && decoder.spelling.is_lenient()
            && str::from_utf8(record).is_err()
        {
            self.notes.remark(position, NOT_UTF8);
            match decoder.push(text::repair(record).as_bytes()) {
                Ok(()) => return true,
                Err(other) => cause = other,
            }
        }
        self.reject_record(position, cause, record);
        false
    }

    /// Takes the start of a line that is longer than `limit` bytes. Syslog keeps it, and JSON rejects it.
    pub(crate) fn push_overlong(&mut self, start: &[u8], limit: usize, position: u64, received: i64) {
        match self.builder {
            Builder::Json(_) => {
                self.reject_record(position, format!("the line is longer than {} MiB", limit >> 20), start)
            }
            Builder::Syslog(_) => self.push_line(start, true, position, received, None),
        }
    }

    /// Takes each line that is not blank as a record, numbering from 1. Returns the number of lines.
    pub fn push_lines(&mut self, mut text: &[u8], received: i64) -> u64 {
        let mut number = 0;
        while !text.is_empty() {
            number += 1;
            let length = self.push_fitting_line(text, number, received).unwrap_or_else(|| {
                let line = text::first_line(text);
                if !line.trim_ascii_start().is_empty() {
                    self.push_line(line, false, number, received, None);
                }
                line.len()
            });
            text = &text[length..];
        }
        number
    }

    #[inline]
    fn push_fitting_line(&mut self, lines: &[u8], position: u64, received: i64) -> Option<usize> {
        let Builder::Json(decoder) = &mut self.builder else { return None };
        let length = decoder.push_first_line(lines)?;
        if let Some(remark) = decoder.spelling.remark.take() {
            self.notes.remark(position, remark);
        }
        self.note_row(position, received);
        Some(length)
    }

    #[inline]
    fn note_row(&mut self, position: u64, received: i64) {
        self.notes.positions.push(position);
        self.times.push(received);
    }

    pub fn reject(&mut self, position: u64, cause: String) {
        self.rejects.push(Reject { position, cause, record: None });
    }

    pub(crate) fn reject_record(&mut self, position: u64, cause: String, record: &[u8]) {
        self.rejects.push(Reject { position, cause, record: Some(text::excerpt(record)) });
    }

    /// What the records so far have shown.
    pub(crate) fn spelling(&mut self) -> &mut Spelling {
        match &mut self.builder {
            Builder::Json(decoder) => &mut decoder.spelling,
            Builder::Syslog(_) => &mut self.decoding.spelling,
        }
    }

    /// Takes the records, leaving the decoder ready for more.
    pub fn finish(&mut self) -> Decoded {
        let room = Notes { positions: Vec::with_capacity(self.times.len()), ..Notes::default() };
        let (times, rejects, mut notes) =
            (take(&mut self.times), take(&mut self.rejects), replace(&mut self.notes, room));
        let (columns, declared) = (&self.decoding.time_columns, self.decoding.declared.fields().len());
        let mut written = vec![Vec::new(); columns.len()];
        let batch: RecordBatch;
        match &mut self.builder {
            Builder::Json(decoder) => {
                written = columns.iter().map(|column| decoder.take_written(*column)).collect();
                (notes.filled, batch) = (decoder.filled(), decoder.finish());
            }
            Builder::Syslog(builder) => (batch, notes.flagged) = builder.finish(),
        }
        let mut decoded = Decoded { batch, times, rejects, notes };
        let (columns, needed) = (columns.clone(), self.decoding.needs_time);
        Times { columns: &columns, needed, written, spelling: self.spelling() }.fill(&mut decoded);
        if decoded.batch.num_columns() > declared {
            decoded.batch =
                decoded.batch.project(&Vec::from_iter(0..declared)).expect("the declared fields come first");
        }
        decoded.rejects.sort_by_key(|reject| reject.position);
        decoded
    }
}

//! Decodes JSON objects into a record batch, directed by the batch's schema.

use arrow::array::{RecordBatch, RecordBatchOptions};
use arrow::datatypes::SchemaRef;
use jiter::{Jiter, Peek};

use super::column::Members;
use super::fault::Fault;
use super::layout::Layout;
use crate::conventions::Spelling;
use crate::time::Written;

/// Learning a layout costs more than a record does, so with records of many layouts it is done seldom.
const RECORDS_PER_LESSON: usize = 64;

/// Collects records into a batch. A missing field is null, and an undeclared one is ignored.
pub struct Decoder {
    schema: SchemaRef,
    members: Members,
    rows: usize,
    layout: Option<Layout>,
    /// Whether the last record had that layout.
    fitted: bool,
    /// The records that have needed the parser.
    parsed: usize,
    pub(crate) spelling: Spelling,
}

impl Decoder {
    /// Fails if the schema has a type that no EPL field has.
    pub fn new(schema: SchemaRef) -> Result<Decoder, String> {
        let members = Members::new(schema.fields())?;
        Ok(Decoder { members, schema, rows: 0, layout: None, fitted: false, parsed: 0, spelling: Spelling::default() })
    }

    /// Lets the fields whose flag is false come out null. They are still checked, so the same records are rejected.
    pub fn keep_only(mut self, wanted: &[bool]) -> Decoder {
        self.members.keep_only(wanted);
        self
    }

    /// Lets these `long` fields be written as dates, or with a fraction. `take_written` gives such values.
    pub(crate) fn with_times(mut self, fields: &[usize], spelling: Spelling) -> Decoder {
        self.members.allow_dates(fields);
        Decoder { spelling, ..self }
    }

    /// By row. It must be called for each time field before `finish`.
    pub(crate) fn take_written(&mut self, field: usize) -> Vec<(usize, Written)> {
        self.members.take_written(field)
    }

    /// For each field, whether a record since the last `finish` has given it a value.
    pub(crate) fn filled(&self) -> Vec<bool> {
        self.members.filled()
    }

    /// Appends one JSON object. On an error, which gives the cause, nothing is appended.
    pub fn push(&mut self, record: &[u8]) -> Result<(), String> {
        if self.push_fitting(record, true).is_some() {
            return Ok(());
        }
        match self.read(record) {
            Ok(()) => {
                self.parsed += 1;
                // Not from the first record, which in a small batch is often the only one.
                if self.parsed % RECORDS_PER_LESSON == 2 {
                    self.layout = Layout::of(record, &self.members, &self.spelling).ok().flatten();
                }
                self.rows += 1;
                Ok(())
            }
            Err(fault) => {
                self.members.truncate(self.rows);
                Err(fault.to_string())
            }
        }
    }

    /// Appends the first of some lines if it is like the record before, and returns its length. That spares the
    /// search for its end.
    #[inline]
    pub(crate) fn push_first_line(&mut self, lines: &[u8]) -> Option<usize> {
        if self.fitted { self.push_fitting(lines, false) } else { None }
    }

    #[inline(always)]
    fn push_fitting(&mut self, text: &[u8], is_one: bool) -> Option<usize> {
        let length = self.layout.as_ref()?.read(text, is_one, &mut self.members, &mut self.spelling);
        let length = length.filter(|length| !is_one || *length == text.len());
        self.fitted = length.is_some();
        if self.fitted {
            self.rows += 1;
        } else {
            self.members.truncate(self.rows);
        }
        length
    }

    fn read(&mut self, record: &[u8]) -> Result<(), Fault> {
        let mut json = Jiter::new(record);
        match json.peek()? {
            Peek::Object => self.members.read(&mut json, self.rows, &mut self.spelling)?,
            _ if let Some(fault) = Fault::of_decoration(record) => return Err(fault),
            other => return Err(Fault::mismatch("a JSON object", &mut json, other)),
        }
        Ok(json.finish()?)
    }

    /// The records appended since the last `finish`.
    pub fn rows(&self) -> usize {
        self.rows
    }

    /// Takes the records, leaving the decoder empty and ready for more.
    pub fn finish(&mut self) -> RecordBatch {
        let rows = std::mem::take(&mut self.rows);
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        RecordBatch::try_new_with_options(self.schema.clone(), self.members.finish(), &options)
            .expect("the columns were built from this schema")
    }
}

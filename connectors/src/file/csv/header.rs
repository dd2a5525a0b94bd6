//! Finds a CSV file's header and delimiter: those with which one of its first lines names the most fields.

use arrow::datatypes::{DataType, Fields};

use super::cells::{Cells, Split};
use crate::json::holds_json;
use crate::text;

pub(super) const SEARCHED_LINES: usize = 50;
const DELIMITERS: [u8; 4] = *b",;\t|";

pub(super) struct Header {
    pub cells: Cells,
    pub line: Vec<u8>,
    /// Where the line ends in the text.
    pub end: usize,
    pub columns: Vec<Option<Column>>,
    /// The cells that the line has, and of those how many come up to the last with a name.
    pub width: usize,
    pub named: usize,
    /// A field that several columns name equally well.
    pub contested: Option<String>,
}

pub(super) struct Column {
    /// `"name":`
    pub key: String,
    /// Whether a cell that is a JSON array or object is taken as one.
    pub is_nested: bool,
}

/// A name without its letter case and punctuation.
fn loose(name: &str) -> String {
    name.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

impl Header {
    pub fn find(text: &[u8], fields: &Fields) -> Option<Header> {
        let loose_names = Vec::from_iter(fields.iter().map(|field| loose(field.name())));
        let mut best: Option<((usize, usize), usize, usize, u8)> = None;
        for delimiter in DELIMITERS {
            let (mut cells, mut start) = (Cells::new(delimiter), 0);
            for line in text.split_inclusive(|byte| *byte == b'\n').take(SEARCHED_LINES) {
                if !line.trim_ascii().is_empty() && matches!(cells.split(line), Split::Whole(_)) {
                    let names = Vec::from_iter(cells.iter().map(|cell| loose(&text::tidy(&text::repair(cell)))));
                    let known = loose_names.iter().filter(|name| !name.is_empty() && names.contains(name)).count();
                    let score = (known, cells.used());
                    if known > 0
                        && best.is_none_or(|(most, first, ..)| score > most || (score == most && start < first))
                    {
                        best = Some((score, start, start + line.len(), delimiter));
                    }
                }
                start += line.len();
            }
        }
        best.map(|(_, start, end, delimiter)| Header::new(&text[start..end], end, delimiter, fields))
    }

    fn new(line: &[u8], end: usize, delimiter: u8, fields: &Fields) -> Header {
        let mut cells = Cells::new(delimiter);
        cells.split(line);
        let names = Vec::from_iter(cells.iter().map(|cell| text::tidy(&text::repair(cell)).into_owned()));
        let (mut columns, mut contested) = (Vec::from_iter(names.iter().map(|_| None)), None);
        let mut unplaced = fields.to_vec();
        for spelt in [str::to_owned, str::to_lowercase, loose] {
            let spellings = Vec::from_iter(names.iter().map(|name| spelt(name)));
            unplaced.retain(|field| {
                let name = spelt(field.name());
                let mut found = (0..names.len()).filter(|at| columns[*at].is_none() && spellings[*at] == name);
                let Some(at) = found.next().filter(|_| !name.is_empty()) else { return true };
                contested = found.next().map(|_| field.name().clone()).or(contested.take());
                let is_nested =
                    holds_json(field) || matches!(field.data_type(), DataType::List(_) | DataType::Struct(_));
                columns[at] = Some(Column { key: format!("{}:", serde_json::json!(field.name())), is_nested });
                false
            });
        }
        let (width, named) = (cells.len(), cells.used());
        Header { cells, line: line.trim_ascii().to_vec(), end, columns, width, named, contested }
    }
}

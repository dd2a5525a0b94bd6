//! The outside events that a row comes from. A row carries them as one more value after its own, which no name reaches
//! and no comparison sees, so they go wherever the row goes and change no answer.
//!
//! Evidence is a flat list of entries, oldest first. An entry holds an outside event, and never more evidence.

use std::sync::Arc;

use super::{EventType, Row, Type, Value};

/// The column that shows it.
pub(crate) const COLUMN: &str = "evidence";

/// The evidence of an outside event is itself. `serial` orders those of one instant, and tells equal ones apart.
pub(crate) fn of_event(serial: i64, time: i64, event: Value) -> Value {
    Value::Evidence(Row::bare([Value::List(Row::bare([serial.into(), time.into(), event]))]))
}

/// What orders an entry, and identifies it. The time comes first, since a warm deployment brings in entries that
/// another engine has numbered.
pub(crate) fn key(entry: &Value) -> (i64, i64) {
    if let Some(&[Value::Long(serial), Value::Long(time), _]) = entry.as_list() { (time, serial) } else { (0, 0) }
}

/// The lists of entries in these values, each of which may be evidence, a row, or a list of either.
pub(crate) fn lists<'a>(sources: impl IntoIterator<Item = &'a Value>) -> impl Iterator<Item = &'a Row> {
    let items = sources.into_iter().flat_map(|source| source.as_list().unwrap_or(std::slice::from_ref(source)));
    items.filter_map(|item| match item {
        Value::Evidence(entries) => Some(entries),
        item => item.as_row()?.evidence(),
    })
}

/// The newest entries in these values, each once, or null if there are none.
pub(crate) fn newest<'a>(sources: impl IntoIterator<Item = &'a Value>, limit: usize) -> Value {
    let mut lists = Vec::from_iter(lists(sources));
    lists.dedup_by(|a, b| a.is(b));
    match lists[..] {
        [] => Value::Null,
        [only] if only.len() <= limit => Value::Evidence(only.clone()),
        _ => {
            let mut entries = Vec::from_iter(lists.iter().flat_map(|list| &list[..]).map(|it| (key(it), it)));
            entries.sort_by_key(|&(key, _)| key);
            entries.dedup_by_key(|&mut (key, _)| key);
            let kept = &entries[entries.len().saturating_sub(limit)..];
            Value::Evidence(Row::bare(kept.iter().map(|&(_, entry)| entry.clone())))
        }
    }
}

impl Row {
    #[inline]
    pub fn evidence(&self) -> Option<&Row> {
        if let Some(Value::Evidence(entries)) = self.last() { Some(entries) } else { None }
    }

    /// Its own values.
    #[inline]
    pub fn values(&self) -> &[Value] {
        &self[..self.len() - usize::from(self.evidence().is_some())]
    }

    /// A copy that has this evidence in place of its own, or with null has none.
    pub fn with_evidence(&self, evidence: Value) -> Row {
        let values = Vec::from_iter(self.values().iter().cloned().chain(Some(evidence).filter(|it| !it.is_null())));
        match self.shape() {
            Some(shape) => Row::new(shape, values),
            None => Row::bare(values),
        }
    }
}

/// Turns the rows of a statement with `@Evidence` into those of its alerts.
pub(crate) struct Exhibit {
    /// The rows' own type, and then the column.
    pub ty: EventType,
    entry: Arc<EventType>,
}

impl Exhibit {
    pub fn new(own: &EventType) -> Exhibit {
        let fields = [("stream", Type::Text), ("time", Type::Long), ("event", Type::Map)];
        let entry = Arc::new(EventType::new("", fields.map(|(name, ty)| (name.to_owned(), ty))));
        let column = (COLUMN.to_owned(), Type::Event(entry.clone()).list());
        Exhibit { ty: EventType::new("", own.fields().filter(|(name, _)| name != COLUMN).chain([column])), entry }
    }

    pub fn show(&self, row: &Row, limit: usize) -> Row {
        let entries = row.evidence().map_or(&[][..], |entries| &entries[entries.len().saturating_sub(limit)..]);
        let shown = |entry: &Value| {
            let [_, time, event] = entry.as_list()? else { return None };
            let stream = Value::text(&event.as_row()?.shape()?.name);
            Some(Row::new(&self.entry.shape, [stream, time.clone(), event.clone()]).into())
        };
        let value = |name: &String| match name.as_str() {
            COLUMN => Value::list(entries.iter().filter_map(shown)),
            name => row.named(name).cloned().into(),
        };
        Row::new(&self.ty.shape, self.ty.shape.fields.iter().map(value))
    }
}

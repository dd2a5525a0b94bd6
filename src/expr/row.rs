//! An immutable, shared row of values. A row is its own identity: a window removes *this* row, not an equal one.

use std::cell::RefCell;
use std::sync::Arc;

use foldhash::HashMap;
use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use triomphe::ThinArc;

use super::Value;

/// The names in a row, so that it can be read without knowing its type: subtypes, variants and maps need that.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Shape {
    pub name: String,
    pub fields: Vec<String>,
    fingerprint: u64,
}

impl Shape {
    pub fn new(name: &str, fields: Vec<String>) -> Arc<Shape> {
        // FNV-1a, which is the same in every release, as saved rows need.
        let bytes = fields.iter().flat_map(|field| field.bytes().chain([0xff]));
        let fingerprint =
            bytes.fold(0xcbf2_9ce4_8422_2325, |hash, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3));
        Arc::new(Shape { name: name.to_owned(), fields, fingerprint })
    }

    pub fn field(&self, index: usize) -> Field {
        Field { name: self.fields[index].as_str().into(), index, fingerprint: self.fingerprint }
    }

    #[inline]
    pub fn position(&self, field: &Field) -> Option<usize> {
        if self.fingerprint == field.fingerprint { Some(field.index) } else { self.find(&field.name) }
    }

    #[inline(never)]
    pub fn find(&self, name: &str) -> Option<usize> {
        self.fields.iter().position(|field| field == name)
    }
}

/// A property's name, with its place in the shape that is expected.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Field {
    pub name: Arc<str>,
    index: usize,
    fingerprint: u64,
}

impl Field {
    pub fn is_dynamic(&self) -> bool {
        self.index == usize::MAX
    }

    pub fn dynamic(name: &str) -> Field {
        Field { name: name.into(), index: usize::MAX, fingerprint: 0 }
    }
}

#[derive(Clone)]
pub(crate) struct Row(ThinArc<Option<Arc<Shape>>, Value>);

impl Row {
    pub fn new(shape: &Arc<Shape>, values: impl IntoIterator<Item = Value, IntoIter: ExactSizeIterator>) -> Row {
        Row(ThinArc::from_header_and_iter(Some(shape.clone()), values.into_iter()))
    }

    /// A row that is only read by position.
    #[inline]
    pub fn bare(values: impl IntoIterator<Item = Value, IntoIter: ExactSizeIterator>) -> Row {
        Row(ThinArc::from_header_and_iter(None, values.into_iter()))
    }

    #[inline]
    pub fn is_shared(&self) -> bool {
        ThinArc::strong_count(&self.0) > 1
    }

    /// Lets `fill` change the values in place, or those of a copy if the row is shared.
    #[inline]
    pub fn refill(&mut self, fill: impl FnOnce(&mut [Value])) {
        if self.is_shared() {
            *self = self.copy();
        }
        self.0.with_arc_mut(|row| triomphe::Arc::get_mut(row).map(|row| fill(row.slice_mut())));
    }

    /// An equal row with an identity of its own.
    pub fn copy(&self) -> Row {
        self.with(usize::MAX, Value::Null)
    }

    /// A copy with one value changed.
    pub fn with(&self, position: usize, mut value: Value) -> Row {
        let values = self
            .iter()
            .enumerate()
            .map(|(at, old)| if at == position { std::mem::take(&mut value) } else { old.clone() });
        Row(ThinArc::from_header_and_iter(self.shape().cloned(), values))
    }

    #[inline]
    pub fn shape(&self) -> Option<&Arc<Shape>> {
        self.0.header.header.as_ref()
    }

    pub fn names(&self) -> &[String] {
        self.shape().map_or(&[], |shape| &shape.fields)
    }

    #[inline]
    pub fn field(&self, field: &Field) -> Option<&Value> {
        self.get(self.shape()?.position(field)?)
    }

    pub fn named(&self, name: &str) -> Option<&Value> {
        self.get(self.shape()?.find(name)?)
    }

    #[inline]
    pub fn address(&self) -> usize {
        self.0.heap_ptr().addr()
    }

    #[inline]
    pub fn is(&self, other: &Row) -> bool {
        self.address() == other.address()
    }
}

impl std::ops::Deref for Row {
    type Target = [Value];

    #[inline]
    fn deref(&self) -> &[Value] {
        &self.0.slice
    }
}

/// The rows and shapes met so far in one snapshot. Each is written once and referred to by number afterwards.
#[derive(Default)]
struct Sharing {
    written_rows: HashMap<usize, usize>,
    written_shapes: HashMap<usize, usize>,
    rows: Vec<Row>,
    shapes: Vec<Arc<Shape>>,
}

thread_local! {
    static SHARING: RefCell<Sharing> = RefCell::default();
}

/// Writes or reads one snapshot, in which a row that is held in several places stays one row.
pub(crate) fn with_sharing<T>(work: impl FnOnce() -> T) -> T {
    SHARING.take();
    let result = work();
    SHARING.take();
    result
}

#[derive(Serialize, Deserialize)]
enum SavedRow<S, V> {
    Only(Option<SavedShape<S>>, V),
    Shared(Option<SavedShape<S>>, V),
    Again(usize),
}

#[derive(Serialize, Deserialize)]
enum SavedShape<S> {
    First(S),
    Again(usize),
}

impl Serialize for Row {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let shared = self.is_shared();
        if shared && let Some(number) = SHARING.with_borrow(|seen| seen.written_rows.get(&self.address()).copied()) {
            return SavedRow::<&Shape, &[Value]>::Again(number).serialize(serializer);
        }
        let shape = self.shape().map(|shape| {
            SHARING.with_borrow_mut(|seen| {
                let next = seen.written_shapes.len();
                let number = *seen.written_shapes.entry(Arc::as_ptr(shape).addr()).or_insert(next);
                if number == next { SavedShape::First(&**shape) } else { SavedShape::Again(number) }
            })
        });
        if !shared {
            return SavedRow::Only(shape, &self[..]).serialize(serializer);
        }
        // Numbered after the rows inside it, which is the order in which the reader finishes them.
        let written = SavedRow::Shared(shape, &self[..]).serialize(serializer);
        SHARING.with_borrow_mut(|seen| seen.written_rows.insert(self.address(), seen.written_rows.len()));
        written
    }
}

/// A shape is numbered as it is read, before the values that may mention it again.
struct ReadShape(Arc<Shape>);

impl<'de> Deserialize<'de> for ReadShape {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let shape = Arc::new(Shape::deserialize(deserializer)?);
        SHARING.with_borrow_mut(|seen| seen.shapes.push(shape.clone()));
        Ok(ReadShape(shape))
    }
}

impl<'de> Deserialize<'de> for Row {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let saved = SavedRow::<ReadShape, Vec<Value>>::deserialize(deserializer)?;
        let row = SHARING.with_borrow_mut(|seen| {
            let (shared, shape, values) = match saved {
                SavedRow::Again(number) => return seen.rows.get(number).cloned(),
                SavedRow::Only(shape, values) => (false, shape, values),
                SavedRow::Shared(shape, values) => (true, shape, values),
            };
            let row = match shape {
                None => Row::bare(values),
                Some(SavedShape::First(ReadShape(shape))) => Row::new(&shape, values),
                Some(SavedShape::Again(number)) => Row::new(seen.shapes.get(number)?, values),
            };
            seen.rows.extend(shared.then(|| row.clone()));
            Some(row)
        });
        row.ok_or_else(|| D::Error::custom("a row refers to one that was not saved"))
    }
}

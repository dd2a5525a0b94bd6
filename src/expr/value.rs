//! One value, in sixteen bytes. Numbers and short texts need no allocation.

use std::cmp::Ordering;
use std::hash::{BuildHasher, Hash, Hasher as _};

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;
use triomphe::ThinArc;

use super::Row;

const INLINE: usize = 15;
/// Pads a short text. It never occurs in UTF-8.
const PAD: u8 = 0xff;

/// Equality, order and hash are those of keys: null equals null, NaN equals NaN, and null sorts first.
/// EPL's own operators are in [`super::operators`].
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) enum Value {
    #[default]
    Null,
    Bool(bool),
    Int(i32),
    Long(i64),
    Float(f32),
    Double(f64),
    /// Every text that fits is held this way, so that equal texts have equal forms.
    ShortText([u8; INLINE]),
    LongText(#[serde(with = "long_text")] ThinArc<(), u8>),
    List(Row),
    /// An event, a map, or the part of an event that a statement keeps.
    Event(Row),
    /// See [`super::evidence`]. No expression of a user's has such a value.
    Evidence(Row),
}

/// A key, or one event for each stream of a statement.
pub(crate) type Tuple = SmallVec<[Value; 2]>;

impl Value {
    pub fn text(text: &str) -> Value {
        let bytes = text.as_bytes();
        if bytes.len() > INLINE {
            return Value::LongText(ThinArc::from_header_and_slice((), bytes));
        }
        let mut inline = [PAD; INLINE];
        inline[..bytes.len()].copy_from_slice(bytes);
        Value::ShortText(inline)
    }

    /// The text at `start..end` of a buffer of UTF-8, by one wide read where it can.
    #[inline]
    pub(super) fn text_within(buffer: &[u8], start: usize, end: usize) -> Value {
        match buffer[start..].first_chunk::<16>() {
            Some(chunk) if end - start <= INLINE => {
                let [inline @ .., _] = (u128::from_le_bytes(*chunk) | u128::MAX << (8 * (end - start))).to_le_bytes();
                Value::ShortText(inline)
            }
            _ if end - start > INLINE => Value::LongText(ThinArc::from_header_and_slice((), &buffer[start..end])),
            _ => std::str::from_utf8(&buffer[start..end]).map_or(Value::Null, Value::text),
        }
    }

    pub fn list(items: impl IntoIterator<Item = Value>) -> Value {
        Value::List(Row::bare(items.into_iter().collect::<Vec<_>>()))
    }

    #[inline]
    pub fn is_null(&self) -> bool {
        matches!(self, Value::Null)
    }

    #[inline]
    pub fn as_bool(&self) -> Option<bool> {
        if let Value::Bool(value) = self { Some(*value) } else { None }
    }

    /// Any number, cut to a whole one as Java does.
    #[inline]
    pub fn as_long(&self) -> Option<i64> {
        match *self {
            Value::Int(value) => Some(value.into()),
            Value::Long(value) => Some(value),
            Value::Float(value) => Some(value as i64),
            Value::Double(value) => Some(value as i64),
            _ => None,
        }
    }

    #[inline]
    pub fn as_double(&self) -> Option<f64> {
        match *self {
            Value::Int(value) => Some(value.into()),
            Value::Long(value) => Some(value as f64),
            Value::Float(value) => Some(value.into()),
            Value::Double(value) => Some(value),
            _ => None,
        }
    }

    pub fn as_index(&self) -> Option<usize> {
        self.as_long()?.try_into().ok()
    }

    #[inline]
    pub fn as_bytes(&self) -> Option<&[u8]> {
        match self {
            Value::ShortText(inline) => Some(&inline[..16 - widen(inline).leading_ones() as usize / 8]),
            Value::LongText(bytes) => Some(&bytes.slice),
            _ => None,
        }
    }

    pub fn as_text(&self) -> Option<&str> {
        std::str::from_utf8(self.as_bytes()?).ok()
    }

    pub fn as_list(&self) -> Option<&[Value]> {
        if let Value::List(items) = self { Some(items) } else { None }
    }

    #[inline]
    pub fn as_row(&self) -> Option<&Row> {
        if let Value::Event(row) = self { Some(row) } else { None }
    }

    fn rank(&self) -> u8 {
        match self {
            Value::Null => 0,
            Value::Bool(_) => 1,
            Value::Int(_) => 2,
            Value::Long(_) => 3,
            Value::Float(_) => 4,
            Value::Double(_) => 5,
            Value::ShortText(_) | Value::LongText(_) => 6,
            Value::List(_) => 7,
            Value::Event(_) => 8,
            Value::Evidence(_) => 9,
        }
    }
}

/// A short text as one number, with padding in the top byte too.
#[inline]
fn widen(inline: &[u8; INLINE]) -> u128 {
    let mut bytes = [PAD; 16];
    bytes[..INLINE].copy_from_slice(inline);
    u128::from_le_bytes(bytes)
}

fn canonical(number: f64) -> f64 {
    if number.is_nan() { f64::NAN } else { number }
}

impl PartialEq for Value {
    #[inline]
    fn eq(&self, other: &Value) -> bool {
        match (self, other) {
            (Value::ShortText(a), Value::ShortText(b)) => a == b,
            (Value::Int(a), Value::Int(b)) => a == b,
            (Value::Long(a), Value::Long(b)) => a == b,
            _ => self.cmp_rarer(other).is_eq(),
        }
    }
}

impl Eq for Value {}

impl PartialOrd for Value {
    fn partial_cmp(&self, other: &Value) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Ord for Value {
    #[inline]
    fn cmp(&self, other: &Value) -> Ordering {
        match (self, other) {
            (Value::Double(a), Value::Double(b))
                if a != b
                    && let Some(order) = a.partial_cmp(b) =>
            {
                order
            }
            _ => self.cmp_rarer(other),
        }
    }
}

impl Value {
    #[inline(never)]
    fn cmp_rarer(&self, other: &Value) -> Ordering {
        match (self, other) {
            (Value::Bool(a), Value::Bool(b)) => a.cmp(b),
            (Value::Int(a), Value::Int(b)) => a.cmp(b),
            (Value::Long(a), Value::Long(b)) => a.cmp(b),
            (Value::Float(a), Value::Float(b)) => canonical((*a).into()).total_cmp(&canonical((*b).into())),
            (Value::Double(a), Value::Double(b)) => canonical(*a).total_cmp(&canonical(*b)),
            (Value::List(a), Value::List(b)) => a[..].cmp(&b[..]),
            (Value::Event(a), Value::Event(b)) => a.values().cmp(b.values()).then_with(|| a.names().cmp(b.names())),
            _ => self.rank().cmp(&other.rank()).then_with(|| self.as_bytes().cmp(&other.as_bytes())),
        }
    }
}

impl Hash for Value {
    #[inline(always)]
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        match self {
            Value::ShortText(inline) => state.write_u128(widen(inline)),
            _ => self.hash_rarer(state),
        }
    }
}

impl Value {
    #[inline(never)]
    fn hash_rarer<H: std::hash::Hasher>(&self, state: &mut H) {
        match self {
            Value::ShortText(_) => self.hash(state),
            Value::Null | Value::Evidence(_) => state.write_u8(2),
            Value::Bool(value) => state.write_u8(u8::from(*value)),
            // Equal numbers of different types hash alike, since `=` on dynamic properties widens them.
            Value::Int(value) => state.write_i64((*value).into()),
            Value::Long(value) => state.write_i64(*value),
            Value::Float(value) => Value::Double((*value).into()).hash(state),
            Value::Double(value) if *value as i64 as f64 == *value => state.write_i64(*value as i64),
            Value::Double(value) => state.write_u64(canonical(*value).to_bits()),
            Value::LongText(bytes) => state.write(&bytes.slice),
            Value::List(row) | Value::Event(row) => row.values().hash(state),
        }
    }
}

/// Hashes keys with a seed of its own, so that no input can be made to collide. No hash is ever saved or ordered by.
#[derive(Clone, Default)]
pub(crate) struct Hasher(foldhash::fast::RandomState);

impl Hasher {
    #[inline]
    pub fn of<T: Hash>(&self, key: impl IntoIterator<Item = T>) -> u64 {
        self.of_each(key, |part, state| part.hash(state))
    }

    #[inline]
    pub fn of_each<T>(
        &self,
        key: impl IntoIterator<Item = T>,
        add: impl Fn(T, &mut foldhash::fast::FoldHasher<'static>),
    ) -> u64 {
        let mut state = self.0.build_hasher();
        for part in key {
            add(part, &mut state);
        }
        state.finish()
    }
}

impl std::fmt::Debug for Value {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Value::List(row) | Value::Event(row) => write!(f, "{}:{:?}{:?}", self.rank(), row.shape(), &row[..]),
            _ => write!(f, "{}:{:?}", self.rank(), self.to_string()),
        }
    }
}

/// As Java prints it.
impl std::fmt::Display for Value {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Value::Null | Value::Evidence(_) => f.write_str("null"),
            Value::Bool(value) => value.fmt(f),
            Value::Int(value) => value.fmt(f),
            Value::Long(value) => value.fmt(f),
            Value::Float(value) => f.write_str(&fraction((*value).into(), format!("{value:?}"), format!("{value:E}"))),
            Value::Double(value) => f.write_str(&fraction(*value, format!("{value:?}"), format!("{value:E}"))),
            Value::ShortText(_) | Value::LongText(_) => f.write_str(self.as_text().unwrap_or_default()),
            Value::List(items) => write!(f, "[{}]", items.iter().map(Value::to_string).collect::<Vec<_>>().join(", ")),
            Value::Event(row) => {
                let fields = row.names().iter().zip(row.iter()).map(|(name, value)| format!("{name}={value}"));
                write!(f, "{{{}}}", fields.collect::<Vec<_>>().join(", "))
            }
        }
    }
}

fn fraction(value: f64, plain: String, scientific: String) -> String {
    if value.is_infinite() {
        plain.replace("inf", "Infinity")
    } else if value == 0.0 || value.is_nan() || (1e-3..1e7).contains(&value.abs()) {
        plain
    } else if scientific.contains('.') {
        scientific
    } else {
        scientific.replace('E', ".0E")
    }
}

macro_rules! value_from {
    ($($source:ty => $make:expr),*) => {$(
        impl From<$source> for Value {
            #[inline]
            fn from(value: $source) -> Value {
                $make(value)
            }
        }
    )*};
}
value_from!(bool => Value::Bool, i32 => Value::Int, i64 => Value::Long, f32 => Value::Float, f64 => Value::Double);
value_from!(&str => Value::text, String => |text: String| Value::text(&text), Row => Value::Event);

impl<T: Into<Value>> From<Option<T>> for Value {
    #[inline]
    fn from(value: Option<T>) -> Value {
        value.map_or(Value::Null, Into::into)
    }
}

mod long_text {
    use serde::{Deserialize, Deserializer, Serializer};
    use triomphe::ThinArc;

    pub fn serialize<S: Serializer>(text: &ThinArc<(), u8>, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(&text.slice)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<ThinArc<(), u8>, D::Error> {
        <&str>::deserialize(deserializer).map(|text| ThinArc::from_header_and_slice((), text.as_bytes()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn texts_of_every_length_read_back() {
        assert_eq!(size_of::<Value>(), 16);
        let buffer = "aé\u{10FFFF}\0ÿbcdefghijklmnopqrstuvwxyz0123456789";
        for end in (0..=buffer.len()).filter(|&end| buffer.is_char_boundary(end)) {
            assert_eq!(Value::text(&buffer[..end]).as_text(), Some(&buffer[..end]));
            assert_eq!(Value::text_within(buffer.as_bytes(), 0, end), Value::text(&buffer[..end]));
            assert_eq!(Value::text_within(buffer.as_bytes(), end, buffer.len()), Value::text(&buffer[end..]));
        }
    }
}

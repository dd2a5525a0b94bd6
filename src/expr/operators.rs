//! The meaning of EPL's operators on values. Both evaluators defer to this.

use std::cmp::Ordering;

use super::{Function, Row, Type, Value};
use crate::epl::ast::{Arithmetic, Comparison};

/// A text or list that an expression makes is null beyond this size, so that `x || x` cannot exhaust memory.
pub(crate) const MAX_MADE: usize = 1 << 24;

const MAX_NESTING: usize = 64;

impl Comparison {
    /// `None` is the order of a NaN.
    #[inline]
    pub fn accepts(self, order: Option<Ordering>) -> bool {
        match self {
            Comparison::Equal | Comparison::Is => order == Some(Ordering::Equal),
            Comparison::NotEqual | Comparison::IsNot => order != Some(Ordering::Equal),
            Comparison::Less => order == Some(Ordering::Less),
            Comparison::LessOrEqual => order.is_some_and(Ordering::is_le),
            Comparison::Greater => order == Some(Ordering::Greater),
            Comparison::GreaterOrEqual => order.is_some_and(Ordering::is_ge),
        }
    }

    #[inline]
    pub fn is_equality(self) -> bool {
        matches!(self, Comparison::Equal | Comparison::NotEqual | Comparison::Is | Comparison::IsNot)
    }

    /// The operator that gives the same answer with its operands swapped.
    pub fn mirrored(self) -> Comparison {
        match self {
            Comparison::Less => Comparison::Greater,
            Comparison::LessOrEqual => Comparison::GreaterOrEqual,
            Comparison::Greater => Comparison::Less,
            Comparison::GreaterOrEqual => Comparison::LessOrEqual,
            same => same,
        }
    }

    /// As in Java, `=` compares boxed doubles (NaN equals NaN, and the two zeros differ) and `<` compares numbers.
    #[inline]
    pub fn on_doubles(self, left: f64, right: f64) -> bool {
        if self.is_equality() {
            let equal = left.to_bits() == right.to_bits() || (left.is_nan() && right.is_nan());
            self.accepts(equal.then_some(Ordering::Equal))
        } else {
            self.accepts(left.partial_cmp(&right))
        }
    }
}

#[inline(always)]
pub(crate) fn compare(op: Comparison, left: &Value, right: &Value) -> Option<bool> {
    Some(match (left, right) {
        (Value::Double(a), Value::Double(b)) => op.on_doubles(*a, *b),
        (Value::Long(a), Value::Long(b)) => op.accepts(Some(a.cmp(b))),
        (Value::Int(a), Value::Int(b)) => op.accepts(Some(a.cmp(b))),
        (Value::ShortText(a), Value::ShortText(b)) if op.is_equality() => {
            op.accepts((a == b).then_some(Ordering::Equal))
        }
        _ => return compare_rarer(op, left, right),
    })
}

#[inline(never)]
fn compare_rarer(op: Comparison, left: &Value, right: &Value) -> Option<bool> {
    if (left.is_null() || right.is_null()) && !matches!(op, Comparison::Is | Comparison::IsNot) {
        return None;
    }
    Some(match (left, right) {
        (Value::Int(_) | Value::Long(_), Value::Int(_) | Value::Long(_)) => {
            op.accepts(Some(left.as_long().cmp(&right.as_long())))
        }
        _ if let (Some(a), Some(b)) = (left.as_double(), right.as_double()) => op.on_doubles(a, b),
        _ => op.accepts(Some(left.cmp(right))),
    })
}

#[inline]
pub(crate) fn arithmetic(op: Arithmetic, left: &Value, right: &Value) -> Value {
    macro_rules! whole {
        ($a:expr, $b:expr) => {
            match op {
                Arithmetic::Add => $a.wrapping_add($b).into(),
                Arithmetic::Subtract => $a.wrapping_sub($b).into(),
                Arithmetic::Multiply => $a.wrapping_mul($b).into(),
                Arithmetic::Divide | Arithmetic::Remainder if $b == 0 => Value::Null,
                Arithmetic::Divide => $a.wrapping_div($b).into(),
                Arithmetic::Remainder => $a.wrapping_rem($b).into(),
                Arithmetic::BitAnd => ($a & $b).into(),
                Arithmetic::BitOr => ($a | $b).into(),
                Arithmetic::BitXor => ($a ^ $b).into(),
            }
        };
    }
    macro_rules! fractional {
        ($a:expr, $b:expr) => {
            match op {
                Arithmetic::Add => ($a + $b).into(),
                Arithmetic::Subtract => ($a - $b).into(),
                Arithmetic::Multiply => ($a * $b).into(),
                Arithmetic::Divide => ($a / $b).into(),
                _ => ($a % $b).into(),
            }
        };
    }
    match (left, right) {
        (&Value::Double(a), &Value::Double(b)) => fractional!(a, b),
        (&Value::Long(a), &Value::Long(b)) => whole!(a, b),
        (&Value::Int(a), &Value::Int(b)) => whole!(a, b),
        (&Value::Float(a), &Value::Float(b)) => fractional!(a, b),
        (&Value::Bool(a), &Value::Bool(b)) => Value::Bool(match op {
            Arithmetic::BitAnd => a & b,
            Arithmetic::BitOr => a | b,
            _ => a ^ b,
        }),
        _ => Value::Null,
    }
}

#[inline]
pub(crate) fn cast(value: &Value, to: &Type) -> Value {
    match (to, value) {
        (Type::Double, Value::Int(_) | Value::Long(_) | Value::Double(_)) => value.as_double().into(),
        (Type::Long, Value::Int(_) | Value::Long(_)) => value.as_long().into(),
        _ => cast_rarer(value, to).unwrap_or_default(),
    }
}

fn cast_rarer(value: &Value, to: &Type) -> Option<Value> {
    if let Some(text) = value.as_text().filter(|_| to.is_numeric() || *to == Type::Bool) {
        return parse(text, to);
    }
    let int = || match value {
        Value::Long(long) => Some(*long as i32),
        _ => value.as_double().map(|number| number as i32),
    };
    Some(match (to, value) {
        (_, Value::Null) => return None,
        // Only a value whose type is forgotten can be nested in itself, again with each event.
        (Type::Any | Type::Map, Value::List(_) | Value::Event(_))
            if !fits(value, MAX_NESTING, &mut { MAX_MADE / size_of::<Value>() }) =>
        {
            return None;
        }
        (Type::Byte, _) => i32::from(int()? as i8).into(),
        (Type::Short, _) => i32::from(int()? as i16).into(),
        (Type::Int, _) => int()?.into(),
        (Type::Long, _) => value.as_long()?.into(),
        (Type::Float, _) => (value.as_double()? as f32).into(),
        (Type::Double, _) => value.as_double()?.into(),
        (Type::Text, _) => value.to_string().into(),
        (Type::List(element), Value::List(items)) => {
            Value::List(Row::bare(items.iter().map(|item| cast(item, element))))
        }
        (Type::Event(ty), Value::Event(row)) if !ty.open && row.shape()?.name.is_empty() => {
            let field = |(name, ty)| row.named(name).map_or(Value::Null, |value| cast(value, ty));
            Row::new(&ty.shape, ty.names().zip(&ty.types).map(field).collect::<Vec<_>>()).into()
        }
        (Type::Any, _) | (Type::Bool, Value::Bool(_)) | (Type::Map | Type::Event(_), Value::Event(_)) => value.clone(),
        _ => return None,
    })
}

/// Whether a value is at most so deep, and has at most so many parts.
fn fits(value: &Value, depth: usize, parts: &mut usize) -> bool {
    let (Value::List(row) | Value::Event(row)) = value else { return true };
    *parts = parts.saturating_sub(row.len());
    depth > 0 && *parts > 0 && row.iter().all(|part| fits(part, depth - 1, parts))
}

pub(crate) fn parse(text: &str, to: &Type) -> Option<Value> {
    let text = text.trim();
    let fraction = || text.strip_suffix(['d', 'D', 'f', 'F']).unwrap_or(text);
    Some(match to {
        Type::Bool => text.to_ascii_lowercase().parse::<bool>().ok()?.into(),
        Type::Byte => i32::from(text.parse::<i8>().ok()?).into(),
        Type::Short => i32::from(text.parse::<i16>().ok()?).into(),
        Type::Int => text.parse::<i32>().ok()?.into(),
        Type::Long => text.strip_suffix(['l', 'L']).unwrap_or(text).parse::<i64>().ok()?.into(),
        Type::Float => fraction().parse::<f32>().ok()?.into(),
        Type::Double => fraction().parse::<f64>().ok()?.into(),
        _ => return None,
    })
}

pub(crate) fn concatenation() -> Function {
    Function::new("||", |parts| {
        let parts: Vec<&str> = parts.iter().map(Value::as_text).collect::<Option<_>>()?;
        (parts.iter().map(|part| part.len()).sum::<usize>() <= MAX_MADE).then(|| parts.concat().into())
    })
}

/// How the name of a range that is not negated starts, by which indexes know it.
pub(crate) const WITHIN: &str = "within";

/// `between` and `in [a:b)`. The bounds may come in either order. A null value is neither within nor outside.
/// With a null bound, a negated range is true unless it is `correlated`: Esper then answers it from an index.
pub(crate) fn range(closed: [bool; 2], negated: bool, correlated: bool) -> Function {
    let within = move |args: &[Value]| {
        let [value, low, high] = args else { return None };
        let (low, high) = if compare(Comparison::Greater, low, high)? { (high, low) } else { (low, high) };
        let below = |closed| if closed { Comparison::LessOrEqual } else { Comparison::Less };
        Some((compare(below(closed[0]), low, value)? && compare(below(closed[1]), value, high)?) != negated)
    };
    Function::new(&format!("{} {closed:?} {correlated}", if negated { "outside" } else { WITHIN }), move |args| {
        Some(within(args).unwrap_or(negated && !correlated && !args[0].is_null()).into())
    })
}

/// What `any` and `all` answer when there is nothing to compare with.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Empty {
    Unknown,
    /// `any` is false and `all` is true.
    Decides,
    /// The same, but a null is unknown beside a list, even an empty one.
    OfSubquery,
}

/// Compares the first argument with `any` or `all` of the others. Those marked in `spread` are collections.
pub(crate) fn quantified(op: Comparison, all: bool, spread: Vec<bool>, empty: Empty) -> Function {
    Function::new(&format!("quantified {op:?} {all} {spread:?} {empty:?}"), move |args| {
        let (value, others) = args.split_first()?;
        let (mut any_known, mut any_unknown) = (false, false);
        if value.is_null()
            && others
                .iter()
                .any(|other| matches!(other, Value::Event(_)) || (empty == Empty::OfSubquery && !other.is_null()))
        {
            return None;
        }
        for (other, spread) in others.iter().zip(&spread) {
            let keys;
            let items = match other {
                Value::List(items) if *spread => &items[..],
                Value::Event(map) if *spread => {
                    keys = map.names().iter().map(|name| Value::text(name)).collect::<Vec<_>>();
                    &keys
                }
                Value::Null if *spread => &[],
                _ => std::slice::from_ref(other),
            };
            for item in items {
                match compare(op, value, item) {
                    Some(holds) if holds != all => return Some(holds.into()),
                    Some(_) => any_known = true,
                    None => any_unknown = true,
                }
            }
        }
        // Esper's `< any` and `> any` pass over nulls.
        let decided =
            if any_unknown { any_known && !op.is_equality() && !all } else { any_known || empty != Empty::Unknown };
        decided.then_some(all.into())
    })
}

/// `in` with a list of constants, none of them null.
pub(crate) fn member_of(mut set: Vec<Value>) -> Function {
    set.sort();
    Function::new(&format!("in {set:?}"), move |args| {
        args.first().filter(|value| !value.is_null()).map(|value| set.binary_search(value).is_ok().into())
    })
}

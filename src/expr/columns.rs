//! Evaluates an expression of one event for a whole batch. What has no kernel here is evaluated row by row.

use std::cmp::Ordering;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, BooleanBufferBuilder, StringArray, UInt32Array};
use arrow::buffer::BooleanBuffer;
use arrow::compute::kernels::numeric;
use arrow::compute::{cast, take};

use super::arrays::{Column, Columns, array, nulls};
use super::{Env, Expr, Input, Nowhere, Type, Value};
use crate::epl::ast::{Arithmetic, Comparison};

/// Whether [`select`] answers this from whole columns, at a cost that does not depend on the rows asked for.
pub(crate) fn has_kernel(condition: &Expr) -> bool {
    match condition {
        Expr::Compare(op, pair) => {
            !matches!(op, Comparison::Is | Comparison::IsNot) && matches!(**pair, [Expr::Input(_), Expr::Const(_)])
        }
        Expr::Or(parts) => parts.iter().all(has_kernel),
        _ => false,
    }
}

/// Those of the rows `among` for which the condition holds.
pub(crate) fn select(condition: &Expr, batch: &Columns, among: &BooleanBuffer) -> BooleanBuffer {
    match condition {
        Expr::And(parts) => parts.iter().fold(among.clone(), |among, part| select(part, batch, &among)),
        Expr::Or(parts) => parts.iter().fold(BooleanBuffer::new_unset(batch.len), |found, part| {
            &found | &select(part, batch, &(among & &!&found))
        }),
        Expr::Compare(op, pair)
            if has_kernel(condition)
                && let [Expr::Input(field), Expr::Const(value)] = &**pair
                && let Some(found) = compare(*op, batch.column(field), value) =>
        {
            &found & among
        }
        _ => {
            let rows: UInt32Array = among.set_indices_u32().collect::<Vec<_>>().into();
            let mut found = BooleanBufferBuilder::new(batch.len);
            found.append_n(batch.len, false);
            let answers = evaluate(condition, &Type::Bool, batch, &rows);
            let answers = answers.as_boolean();
            for (row, answer) in rows.values().iter().zip(answers) {
                found.set_bit(*row as usize, answer == Some(true));
            }
            found.finish()
        }
    }
}

fn compare(op: Comparison, column: &Column, value: &Value) -> Option<BooleanBuffer> {
    /// One loop for each operator, so that each is vectorised.
    fn each<T: Copy>(op: Comparison, values: &[T], test: impl Fn(Comparison, T) -> bool) -> BooleanBuffer {
        macro_rules! specialised {
            ($($op:ident),*) => {
                match op {
                    $(Comparison::$op => pack(values, |value| test(Comparison::$op, value)),)*
                }
            };
        }
        specialised!(Equal, NotEqual, Less, LessOrEqual, Greater, GreaterOrEqual, Is, IsNot)
    }
    let (found, nulls) = match (column, value) {
        (Column::Int(a), Value::Int(b)) => (each(op, a.values(), |op, a| op.accepts(Some(a.cmp(b)))), a.nulls()),
        (Column::Long(a), Value::Long(b)) => (each(op, a.values(), |op, a| op.accepts(Some(a.cmp(b)))), a.nulls()),
        (Column::Double(a), Value::Double(b)) => (each(op, a.values(), |op, a| op.on_doubles(a, *b)), a.nulls()),
        (Column::Text(a), _) => (compare_texts(op, a, value.as_bytes()?), a.nulls()),
        _ => return None,
    };
    Some(nulls.map_or_else(|| found.clone(), |nulls| &found & nulls.inner()))
}

fn pack<T: Copy>(values: &[T], test: impl Fn(T) -> bool) -> BooleanBuffer {
    let words = values.chunks(64).map(|chunk| word_of(chunk.iter().map(|&value| test(value))));
    BooleanBuffer::new(words.collect(), 0, values.len())
}

#[inline(always)]
fn word_of(bits: impl Iterator<Item = bool>) -> u64 {
    bits.enumerate().fold(0, |word, (bit, is_set)| word | u64::from(is_set) << bit)
}

fn compare_texts(op: Comparison, texts: &StringArray, wanted: &[u8]) -> BooleanBuffer {
    let (offsets, data) = (texts.value_offsets(), texts.value_data());
    let text = |row: usize| &data[offsets[row] as usize..offsets[row + 1] as usize];
    if !op.is_equality() || wanted.len() > 16 {
        return BooleanBuffer::collect_bool(texts.len(), |row| op.accepts(Some(text(row).cmp(wanted))));
    }
    // One wide, masked read of each text leaves no branch to mispredict.
    let mut padded = [0; 16];
    padded[..wanted.len()].copy_from_slice(wanted);
    let (word, mask) = (u128::from_le_bytes(padded), u128::MAX.checked_shr(128 - 8 * wanted.len() as u32).unwrap_or(0));
    let is_equal = |start: usize, end: usize| match data[start..].first_chunk() {
        Some(chunk) => (end - start == wanted.len()) & (u128::from_le_bytes(*chunk) & mask == word),
        None => &data[start..end] == wanted,
    };
    let bits = |(starts, ends): (&[i32], &[i32])| {
        word_of(starts.iter().zip(ends).map(|(&start, &end)| is_equal(start as usize, end as usize)))
    };
    let equal = BooleanBuffer::new(offsets.chunks(64).zip(offsets[1..].chunks(64)).map(bits).collect(), 0, texts.len());
    if op.accepts(Some(Ordering::Equal)) { equal } else { !&equal }
}

/// The expression's values for the given rows.
pub(crate) fn evaluate(expr: &Expr, ty: &Type, batch: &Columns, rows: &UInt32Array) -> ArrayRef {
    if rows.is_empty() {
        return nulls(ty, 0);
    }
    kernel(expr, batch, rows)
        .filter(|result| result.data_type() == ty.arrow_field("").data_type() && !ty.is_json())
        .unwrap_or_else(|| {
            let value = |&row: &u32| expr.eval(&Env::new(&Nowhere).reading(Input::Cell(batch, row as usize)));
            let values: Vec<Value> = rows.values().iter().map(value).collect();
            array(ty, &values.iter().collect::<Vec<_>>())
        })
}

fn kernel(expr: &Expr, batch: &Columns, rows: &UInt32Array) -> Option<ArrayRef> {
    match expr {
        Expr::Input(field) => {
            let column: &dyn Array = match batch.column(field) {
                Column::Bool(array) => array,
                Column::Int(array) => array,
                Column::Long(array) => array,
                Column::Float(array) => array,
                Column::Double(array) => array,
                Column::Text(array) => array,
                _ => return None,
            };
            take(column, rows, None).ok()
        }
        Expr::Const(value) => Some(array(&scalar_type(value)?, &vec![value; rows.len()])),
        Expr::Cast(inner, ty @ (Type::Long | Type::Double)) => {
            let inner = kernel(inner, batch, rows).filter(|inner| inner.data_type().is_integer())?;
            cast(&inner, ty.arrow_field("").data_type()).ok()
        }
        Expr::Arithmetic(op, pair) => {
            let (left, right) = (kernel(&pair[0], batch, rows)?, kernel(&pair[1], batch, rows)?);
            match op {
                Arithmetic::Add => numeric::add_wrapping(&left, &right).ok(),
                Arithmetic::Subtract => numeric::sub_wrapping(&left, &right).ok(),
                Arithmetic::Multiply => numeric::mul_wrapping(&left, &right).ok(),
                Arithmetic::Divide if left.data_type().is_floating() => numeric::div(&left, &right).ok(),
                _ => None,
            }
        }
        Expr::Compare(op, pair) if !matches!(op, Comparison::Is | Comparison::IsNot) => {
            let value = pair[1].as_const()?;
            let ty = scalar_type(value)?;
            let left = kernel(&pair[0], batch, rows)?;
            let found = compare(*op, &Column::new(&left, &ty).ok()?, value)?;
            Some(Arc::new(BooleanArray::new(found, left.nulls().cloned())))
        }
        Expr::Library(call, args) => {
            let args: Vec<_> =
                args.iter().zip(&call.parameters).map(|(arg, ty)| evaluate(arg, ty, batch, rows)).collect();
            call.on_arrays(&args, rows.len())
        }
        _ => None,
    }
}

fn scalar_type(value: &Value) -> Option<Type> {
    Some(match value {
        Value::Int(_) => Type::Int,
        Value::Long(_) => Type::Long,
        Value::Double(_) => Type::Double,
        Value::ShortText(_) | Value::LongText(_) => Type::Text,
        _ => return None,
    })
}

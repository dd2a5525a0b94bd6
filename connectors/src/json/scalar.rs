//! Reads one JSON value as a field's type. A number, boolean or time may be in quotes.

use std::borrow::Cow;

use jiter::{Jiter, NumberAny, NumberInt, Peek};

use super::fault::Fault;
use crate::conventions::{Misfit, Spelling, Strictness};
use crate::number;
use crate::time::{self, Written};

const TIDIED: &str = "a string had colour codes, unusual spaces or separate accents, and all such are tidied; \
    --exact-text (a source's `exact_text`) keeps them";

fn quoted<T>(
    json: &mut Jiter<'_>,
    peek: Peek,
    expected: &str,
    read: impl FnOnce(&str) -> Result<T, Misfit>,
) -> Result<T, Fault> {
    if peek != Peek::String {
        return Err(Fault::mismatch(expected, json, peek));
    }
    let start = json.current_index();
    read(json.known_str()?).map_err(|misfit| Fault::misfit(&misfit, expected, json.slice_to_current(start)))
}

#[inline]
pub(super) fn boolean(json: &mut Jiter<'_>, peek: Peek) -> Result<bool, Fault> {
    if matches!(peek, Peek::True | Peek::False) {
        return Ok(json.known_bool(peek)?);
    }
    quoted(json, peek, "a boolean", |text| match text.trim().to_ascii_lowercase().as_str() {
        "true" | "yes" | "t" | "y" | "1" => Ok(true),
        "false" | "no" | "f" | "n" | "0" => Ok(false),
        _ => Err(Misfit::Other),
    })
}

#[inline]
pub(super) fn integer<T: TryFrom<i64>>(
    json: &mut Jiter<'_>,
    peek: Peek,
    expected: &str,
    spelling: &mut Spelling,
) -> Result<T, Fault> {
    if !peek.is_num() {
        return quoted(json, peek, expected, |it| number::integer(it, spelling)?.try_into().map_err(|_| Misfit::Other));
    }
    let start = json.current_index();
    let whole = match json.known_number(peek)? {
        NumberAny::Int(NumberInt::Int(value)) => Some(value),
        NumberAny::Float(value) => number::whole(value),
    };
    let fitting = whole.and_then(|value| T::try_from(value).ok());
    fitting.ok_or_else(|| Fault::misfit(&Misfit::Other, expected, json.slice_to_current(start)))
}

#[inline]
pub(super) fn double(json: &mut Jiter<'_>, peek: Peek, spelling: &mut Spelling) -> Result<f64, Fault> {
    match peek {
        // These begin no JSON value, but some writers give them.
        Peek::NaN | Peek::Infinity => Err(Fault::new("expected a number, found NaN or an infinity".into())),
        _ if peek.is_num() => Ok(json.known_float(peek)?),
        _ => quoted(json, peek, "a number", |text| number::double(text, spelling)),
    }
}

#[inline]
pub(super) fn time(json: &mut Jiter<'_>, peek: Peek, spelling: &mut Spelling) -> Result<Written, Fault> {
    if !peek.is_num() {
        return quoted(json, peek, time::EXPECTED, |text| Written::of_text(text, spelling));
    }
    Ok(match json.known_number(peek)? {
        NumberAny::Int(NumberInt::Int(value)) => Written::Number(value, 0.0),
        NumberAny::Float(value) => Written::of_double(value),
    })
}

#[inline]
pub(super) fn text<'t>(text: &'t str, spelling: &mut Spelling) -> Cow<'t, str> {
    let text = if spelling.given.strictness == Strictness::Tidy { crate::text::tidy(text) } else { text.into() };
    if matches!(text, Cow::Owned(_)) {
        spelling.remark = Some(TIDIED);
    }
    text
}

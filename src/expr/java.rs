//! The Java methods that EPL rules commonly call: `Math.*`, methods of strings, and parsing and printing numbers.

use super::operators::{MAX_MADE, cast, parse};
use super::regex::Regex;
use super::{Type, Value};

type Body = fn(&[Value]) -> Option<Value>;

/// A method's owner and name, its parameters and its result as letters (see [`letter_type`]), and what it does.
/// A method of a string takes the string first. Of several with one name, the first that fits is called.
pub(crate) type Method = (&'static str, &'static str, char, Body);

pub(crate) fn letter_type(letter: char) -> Type {
    match letter {
        'b' => Type::Bool,
        'i' => Type::Int,
        'l' => Type::Long,
        'f' => Type::Float,
        'd' => Type::Double,
        's' => Type::Text,
        'S' => Type::Text.list(),
        _ => Type::Any,
    }
}

macro_rules! methods {
    ($($name:literal ($($arg:ident: $letter:ident),*) -> $result:literal $body:expr;)*) => {
        &[$(($name, concat!($(stringify!($letter)),*), $result, |args| {
            let [$($arg),*] = args else { return None };
            $(let $arg = methods!(@read $letter $arg);)*
            Some(Value::from($body))
        })),*]
    };
    (@read i $value:ident) => { $value.as_long()? as i32 };
    (@read l $value:ident) => { $value.as_long()? };
    (@read f $value:ident) => { $value.as_double()? as f32 };
    (@read d $value:ident) => { $value.as_double()? };
    (@read s $value:ident) => { $value.as_text()? };
    (@read S $value:ident) => { $value.as_list()? };
    (@read o $value:ident) => { $value };
}

pub(crate) const METHODS: &[Method] = methods! {
    "Math.abs"(x: i) -> 'i' x.wrapping_abs();
    "Math.abs"(x: l) -> 'l' x.wrapping_abs();
    "Math.abs"(x: f) -> 'f' x.abs();
    "Math.abs"(x: d) -> 'd' x.abs();
    "Math.max"(x: i, y: i) -> 'i' x.max(y);
    "Math.max"(x: l, y: l) -> 'l' x.max(y);
    "Math.max"(x: f, y: f) -> 'f' extreme(x.into(), y.into(), true) as f32;
    "Math.max"(x: d, y: d) -> 'd' extreme(x, y, true);
    "Math.min"(x: i, y: i) -> 'i' x.min(y);
    "Math.min"(x: l, y: l) -> 'l' x.min(y);
    "Math.min"(x: f, y: f) -> 'f' extreme(x.into(), y.into(), false) as f32;
    "Math.min"(x: d, y: d) -> 'd' extreme(x, y, false);
    "Math.round"(x: f) -> 'i' (f64::from(x) + 0.5).floor() as i32;
    "Math.round"(x: d) -> 'l' (x.floor() + f64::from(x - x.floor() >= 0.5)) as i64;
    "Math.floorDiv"(x: i, y: i) -> 'i' floor_div(x.into(), y.into())? as i32;
    "Math.floorDiv"(x: l, y: l) -> 'l' floor_div(x, y)?;
    "Math.floorMod"(x: i, y: i) -> 'i' x.wrapping_sub((floor_div(x.into(), y.into())? as i32).wrapping_mul(y));
    "Math.floorMod"(x: l, y: l) -> 'l' x.wrapping_sub(floor_div(x, y)?.wrapping_mul(y));
    "Math.addExact"(x: i, y: i) -> 'i' x.checked_add(y)?;
    "Math.addExact"(x: l, y: l) -> 'l' x.checked_add(y)?;
    "Math.subtractExact"(x: i, y: i) -> 'i' x.checked_sub(y)?;
    "Math.subtractExact"(x: l, y: l) -> 'l' x.checked_sub(y)?;
    "Math.multiplyExact"(x: i, y: i) -> 'i' x.checked_mul(y)?;
    "Math.multiplyExact"(x: l, y: l) -> 'l' x.checked_mul(y)?;
    "Math.toIntExact"(x: l) -> 'i' i32::try_from(x).ok()?;
    "Math.signum"(x: d) -> 'd' if x == 0.0 { x } else { x.signum() };
    "Math.floor"(x: d) -> 'd' x.floor();
    "Math.ceil"(x: d) -> 'd' x.ceil();
    "Math.rint"(x: d) -> 'd' x.round_ties_even();
    "Math.sqrt"(x: d) -> 'd' x.sqrt();
    "Math.cbrt"(x: d) -> 'd' x.cbrt();
    "Math.pow"(x: d, y: d) -> 'd' x.powf(y);
    "Math.hypot"(x: d, y: d) -> 'd' x.hypot(y);
    "Math.copySign"(x: d, y: d) -> 'd' x.copysign(y);
    "Math.exp"(x: d) -> 'd' x.exp();
    "Math.expm1"(x: d) -> 'd' x.exp_m1();
    "Math.log"(x: d) -> 'd' x.ln();
    "Math.log10"(x: d) -> 'd' x.log10();
    "Math.log1p"(x: d) -> 'd' x.ln_1p();
    "Math.sin"(x: d) -> 'd' x.sin();
    "Math.cos"(x: d) -> 'd' x.cos();
    "Math.tan"(x: d) -> 'd' x.tan();
    "Math.asin"(x: d) -> 'd' x.asin();
    "Math.acos"(x: d) -> 'd' x.acos();
    "Math.atan"(x: d) -> 'd' x.atan();
    "Math.atan2"(y: d, x: d) -> 'd' y.atan2(x);
    "Math.sinh"(x: d) -> 'd' x.sinh();
    "Math.cosh"(x: d) -> 'd' x.cosh();
    "Math.tanh"(x: d) -> 'd' x.tanh();
    "Math.toRadians"(x: d) -> 'd' x.to_radians();
    "Math.toDegrees"(x: d) -> 'd' x.to_degrees();

    "Integer.parseInt"(text: s) -> 'i' text.parse::<i32>().ok()?;
    "Integer.parseInt"(text: s, radix: i) -> 'i' i32::from_str_radix(text, base(radix)?).ok()?;
    "Integer.valueOf"(x: i) -> 'i' x;
    "Integer.valueOf"(text: s) -> 'i' text.parse::<i32>().ok()?;
    "Integer.toString"(x: i) -> 's' x.to_string();
    "Integer.toHexString"(x: i) -> 's' format!("{x:x}");
    "Integer.toOctalString"(x: i) -> 's' format!("{x:o}");
    "Integer.toBinaryString"(x: i) -> 's' format!("{x:b}");
    "Integer.compare"(x: i, y: i) -> 'i' x.cmp(&y) as i32;
    "Integer.signum"(x: i) -> 'i' x.signum();
    "Integer.bitCount"(x: i) -> 'i' x.count_ones() as i32;
    "Integer.max"(x: i, y: i) -> 'i' x.max(y);
    "Integer.min"(x: i, y: i) -> 'i' x.min(y);
    "Integer.sum"(x: i, y: i) -> 'i' x.wrapping_add(y);
    "Long.parseLong"(text: s) -> 'l' text.parse::<i64>().ok()?;
    "Long.parseLong"(text: s, radix: i) -> 'l' i64::from_str_radix(text, base(radix)?).ok()?;
    "Long.valueOf"(x: l) -> 'l' x;
    "Long.valueOf"(text: s) -> 'l' text.parse::<i64>().ok()?;
    "Long.toString"(x: l) -> 's' x.to_string();
    "Long.toHexString"(x: l) -> 's' format!("{x:x}");
    "Long.toBinaryString"(x: l) -> 's' format!("{x:b}");
    "Long.compare"(x: l, y: l) -> 'i' x.cmp(&y) as i32;
    "Long.signum"(x: l) -> 'i' x.signum() as i32;
    "Long.max"(x: l, y: l) -> 'l' x.max(y);
    "Long.min"(x: l, y: l) -> 'l' x.min(y);
    "Float.parseFloat"(text: s) -> 'f' parse(text, &Type::Float)?;
    "Double.parseDouble"(text: s) -> 'd' parse(text, &Type::Double)?;
    "Double.valueOf"(x: d) -> 'd' x;
    "Double.valueOf"(text: s) -> 'd' parse(text, &Type::Double)?;
    "Double.toString"(x: d) -> 's' Value::Double(x).to_string();
    "Double.compare"(x: d, y: d) -> 'i' Value::Double(x).cmp(&Value::Double(y)) as i32;
    "Double.isNaN"(x: d) -> 'b' x.is_nan();
    "Double.isInfinite"(x: d) -> 'b' x.is_infinite();
    "Double.isFinite"(x: d) -> 'b' x.is_finite();
    "Boolean.parseBoolean"(text: o) -> 'b' text.to_string().eq_ignore_ascii_case("true");
    "Boolean.valueOf"(text: o) -> 'b' text.to_string().eq_ignore_ascii_case("true");
    "Boolean.toString"(x: o) -> 's' x.to_string();
    "String.valueOf"(x: o) -> 's' x.to_string();
    "String.join"(separator: s, parts: S) -> 's' parts.iter().map(Value::to_string).collect::<Vec<_>>().join(separator);

    "length"(text: s) -> 'i' units(text);
    "isEmpty"(text: s) -> 'b' text.is_empty();
    "isBlank"(text: s) -> 'b' text.trim().is_empty();
    "contains"(text: s, part: s) -> 'b' text.contains(part);
    "startsWith"(text: s, part: s) -> 'b' text.starts_with(part);
    "startsWith"(text: s, part: s, from: i) -> 'b' byte(text, from).is_some_and(|at| text[at..].starts_with(part));
    "endsWith"(text: s, part: s) -> 'b' text.ends_with(part);
    "indexOf"(text: s, part: s) -> 'i' text.find(part).map_or(-1, |at| units(&text[..at]));
    "indexOf"(text: s, part: s, from: i) -> 'i'
        byte(text, from.max(0)).and_then(|from| Some(units(&text[..from + text[from..].find(part)?]))).unwrap_or(-1);
    "lastIndexOf"(text: s, part: s) -> 'i' text.rfind(part).map_or(-1, |at| units(&text[..at]));
    "equalsIgnoreCase"(text: s, other: o) -> 'b' other.as_text().is_some_and(|other| other.to_lowercase() == text.to_lowercase());
    "compareTo"(text: s, other: s) -> 'i' difference(text, other);
    "compareToIgnoreCase"(text: s, other: s) -> 'i' difference(&text.to_lowercase(), &other.to_lowercase());
    "toLowerCase"(text: s) -> 's' text.to_lowercase();
    "toUpperCase"(text: s) -> 's' text.to_uppercase();
    "trim"(text: s) -> 's' text.trim_matches(|c| c <= ' ');
    "strip"(text: s) -> 's' text.trim();
    "stripLeading"(text: s) -> 's' text.trim_start();
    "stripTrailing"(text: s) -> 's' text.trim_end();
    "substring"(text: s, from: i) -> 's' &text[byte(text, from)?..];
    "substring"(text: s, from: i, to: i) -> 's' text.get(byte(text, from)?..byte(text, to)?)?;
    "charAt"(text: s, at: i) -> 's' text[byte(text, at)?..].chars().next()?.to_string();
    "concat"(text: s, other: s) -> 's' bounded(text.len() + other.len()).map(|()| [text, other].concat())?;
    "repeat"(text: s, count: i) -> 's' bounded(text.len().checked_mul(count.try_into().ok()?)?).map(|()| text.repeat(count as usize))?;
    "replace"(text: s, from: s, to: s) -> 's'
        bounded(text.len() + text.matches(from).count() * to.len()).map(|()| text.replace(from, to))?;

    "compareTo"(x: d, y: d) -> 'i' Value::Double(x).cmp(&Value::Double(y)) as i32;
    "intValue"(x: o) -> 'i' cast(x, &Type::Int);
    "longValue"(x: o) -> 'l' cast(x, &Type::Long);
    "floatValue"(x: o) -> 'f' cast(x, &Type::Float);
    "doubleValue"(x: o) -> 'd' cast(x, &Type::Double);
    "isNaN"(x: d) -> 'b' x.is_nan();
    "isInfinite"(x: d) -> 'b' x.is_infinite();
    "toString"(x: o) -> 's' cast(x, &Type::Text);
    "equals"(x: o, y: o) -> 'b' (!x.is_null()).then(|| x == y)?;
    "hashCode"(x: o) -> 'i' hash_code(x)?;
};

pub(crate) fn constant(name: &str) -> Option<Value> {
    Some(match name {
        "Math.PI" => std::f64::consts::PI.into(),
        "Math.E" => std::f64::consts::E.into(),
        "Integer.MAX_VALUE" => i32::MAX.into(),
        "Integer.MIN_VALUE" => i32::MIN.into(),
        "Long.MAX_VALUE" => i64::MAX.into(),
        "Long.MIN_VALUE" => i64::MIN.into(),
        "Double.MAX_VALUE" => f64::MAX.into(),
        "Double.MIN_VALUE" => f64::from_bits(1).into(),
        "Double.NaN" => f64::NAN.into(),
        "Double.POSITIVE_INFINITY" => f64::INFINITY.into(),
        "Double.NEGATIVE_INFINITY" => f64::NEG_INFINITY.into(),
        "Boolean.TRUE" => true.into(),
        "Boolean.FALSE" => false.into(),
        _ => return None,
    })
}

fn bounded(size: usize) -> Option<()> {
    (size <= MAX_MADE).then_some(())
}

fn base(radix: i32) -> Option<u32> {
    u32::try_from(radix).ok().filter(|radix| (2..=36).contains(radix))
}

fn floor_div(x: i64, y: i64) -> Option<i64> {
    Some(x.checked_div(y)? - i64::from(x % y != 0 && (x < 0) != (y < 0)))
}

/// Java counts UTF-16 units.
fn units(text: &str) -> i32 {
    text.encode_utf16().count() as i32
}

/// The byte at which a UTF-16 position falls.
fn byte(text: &str, unit: i32) -> Option<usize> {
    let mut left = usize::try_from(unit).ok()?;
    for (at, c) in text.char_indices() {
        if left == 0 {
            return Some(at);
        }
        left = left.saturating_sub(c.len_utf16());
    }
    (left == 0).then_some(text.len())
}

fn difference(a: &str, b: &str) -> i32 {
    let differing = a.encode_utf16().zip(b.encode_utf16()).find(|(a, b)| a != b);
    differing.map_or_else(|| units(a) - units(b), |(a, b)| i32::from(a) - i32::from(b))
}

pub(crate) fn hash_code(value: &Value) -> Option<i32> {
    let fold = |bits: u64| (bits ^ bits >> 32) as i32;
    Some(match value {
        Value::Bool(value) => [1237, 1231][usize::from(*value)],
        Value::Int(value) => *value,
        Value::Long(value) => fold(*value as u64),
        Value::Float(value) => value.to_bits() as i32,
        Value::Double(value) => fold(value.to_bits()),
        _ => value.as_text()?.encode_utf16().fold(0i32, |hash, unit| hash.wrapping_mul(31).wrapping_add(unit.into())),
    })
}

/// `replaceAll` and `replaceFirst`, in whose replacement `$1` is a group.
pub(crate) fn replace(regex: &Regex, text: &str, replacement: &str, limit: usize) -> Option<Value> {
    let (mut out, mut copied) = (String::new(), 0);
    for groups in regex.matches(text, limit) {
        let whole = groups[0].clone()?;
        out += &text[copied..whole.start];
        copied = whole.end;
        let mut chars = replacement.chars();
        while let Some(c) = chars.next() {
            match c {
                '\\' => out.push(chars.next()?),
                '$' => out += groups[chars.next()?.to_digit(10)? as usize].clone().map_or("", |group| &text[group]),
                c => out.push(c),
            }
            bounded(out.len())?;
        }
    }
    Some((out + &text[copied..]).into())
}

pub(crate) fn split(regex: &Regex, text: &str, limit: i64) -> Value {
    let cuts = regex.matches(text, usize::MAX).into_iter().filter_map(|[whole, ..]| whole).filter(|cut| cut.end > 0);
    let (mut parts, mut start) = (Vec::new(), 0);
    for cut in cuts.take(usize::try_from(limit - 1).unwrap_or(usize::MAX)) {
        parts.push(&text[start..cut.start]);
        start = cut.end;
    }
    parts.push(&text[start..]);
    while limit == 0 && !text.is_empty() && parts.last() == Some(&"") {
        parts.pop();
    }
    Value::list(parts.into_iter().map(Value::text))
}

/// `String.format` with `%s`, `%d`, `%f`, `%x`, `%b`, `%n` and `%%`, and their widths, precisions and common flags.
pub(crate) fn format(args: &[Value]) -> Option<Value> {
    let (mut rest, mut args) = (args.first()?.as_text()?, args[1..].iter());
    let mut out = String::new();
    while let Some((before, after)) = rest.split_once('%') {
        let (spec, after) = after.split_at(after.find(|c: char| c.is_ascii_alphabetic() || c == '%')?);
        let (flags, sizes) = spec.split_at(spec.find(|c| !"-+0,".contains(c)).unwrap_or(spec.len()));
        let (width, precision) = sizes.split_once('.').unwrap_or((sizes, ""));
        let (width, precision) = (width.parse::<u8>().unwrap_or(0), precision.parse::<u8>().ok().map(usize::from));
        let conversion = after.chars().next()?;
        let mut text = match (
            conversion.to_ascii_lowercase(),
            if "%n".contains(conversion) { &Value::Null } else { args.next()? },
        ) {
            ('%', _) => "%".to_owned(),
            ('n', _) => "\n".to_owned(),
            ('b', value) => value.as_bool().unwrap_or(!value.is_null()).to_string(),
            ('s', value) | (_, value @ Value::Null) => {
                value.to_string().chars().take(precision.unwrap_or(usize::MAX)).collect()
            }
            ('d', value @ (Value::Int(_) | Value::Long(_))) => value.to_string(),
            ('x', Value::Int(value)) => format!("{value:x}"),
            ('x', Value::Long(value)) => format!("{value:x}"),
            ('f', value @ (Value::Float(_) | Value::Double(_))) => {
                // Java rounds the shortest decimal form half up.
                let digits = precision.unwrap_or(6);
                let shifted: f64 = format!("{}e{digits}", value.as_double()?).parse().ok()?;
                format!("{:.digits$}", shifted.round() / 10f64.powi(digits as i32))
            }
            _ => return None,
        };
        let signed = usize::from(text.starts_with('-'));
        if flags.contains(',') {
            let point = text.find('.').unwrap_or(text.len());
            (signed + 1..point)
                .rev()
                .filter(|at| (point - at) % 3 == 0 && conversion != 's')
                .for_each(|at| text.insert(at, ','));
        }
        if flags.contains('+') && signed == 0 {
            text.insert(0, '+');
        }
        let padding = usize::from(width).saturating_sub(text.chars().count());
        match (flags.contains('-'), flags.contains('0')) {
            (true, _) => text += &" ".repeat(padding),
            (_, true) => text.insert_str(usize::from(text.starts_with(['-', '+'])), &"0".repeat(padding)),
            _ => text.insert_str(0, &" ".repeat(padding)),
        }
        out = out + before + &if conversion.is_uppercase() { text.to_uppercase() } else { text };
        rest = &after[1..];
    }
    bounded(out.len()).map(|()| (out + rest).into())
}

/// As in Java, NaN wins, and the negative zero is less than the positive one.
fn extreme(x: f64, y: f64, max: bool) -> f64 {
    match x.is_nan() || y.is_nan() {
        true => f64::NAN,
        false if x.total_cmp(&y).is_gt() == max => x,
        false => y,
    }
}

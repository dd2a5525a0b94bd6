//! The header and structured data of RFC 5424.

use serde_json::{Map, Value};

use super::parse::Line;
use super::stamp;

/// Reads what follows the priority, if it is in this format.
pub(super) fn parse(text: &str) -> Option<Line<'_>> {
    let mut words = text.strip_prefix("1 ")?.splitn(6, ' ');
    let mut field = || words.next().map(|word| (word != "-").then_some(word));
    let stamp = match field()? {
        Some(word) => Some(stamp::read(word)?.0),
        None => None,
    };
    let (host, app, pid, msgid) = (field()?, field()?, field()?, field()?);
    let rest = words.next().unwrap_or("-");
    let (data, message) = match structured_data(rest) {
        Some((data, message)) => (Some(Value::Object(data).to_string()), message),
        None => (None, rest.strip_prefix('-').filter(|rest| rest.is_empty() || rest.starts_with(' ')).unwrap_or(rest)),
    };
    // Relays keep the space that followed the tag in the traditional format.
    let message = message.trim_ascii_start().trim_start_matches('\u{feff}');
    Some(Line { stamp, host, app, pid, msgid, data, message, ..Line::default() })
}

/// `[id name="value"]…` as `{"id":{"name":"value"}}`. A name that repeats gets an array.
fn structured_data(mut text: &str) -> Option<(Map<String, Value>, &str)> {
    let mut elements = Map::new();
    while let Some(element) = text.strip_prefix('[') {
        let (id, mut rest) = element.split_at(element.find([' ', ']'])?);
        let parameters = elements.entry(id).or_insert_with(|| Map::new().into()).as_object_mut()?;
        while let Some(parameter) = rest.strip_prefix(' ') {
            let (name, quoted) = parameter.split_once("=\"")?;
            let value;
            (value, rest) = unescape(quoted)?;
            match parameters.get_mut(name) {
                Some(Value::Array(values)) => values.push(value.into()),
                Some(first) => *first = Value::Array(vec![first.take(), value.into()]),
                None => drop(parameters.insert(name.to_owned(), value.into())),
            }
        }
        text = rest.strip_prefix(']')?;
    }
    (!elements.is_empty()).then_some((elements, text))
}

/// Reads up to the closing quote. A backslash escapes `"`, `\` and `]`, and otherwise stands for itself.
fn unescape(text: &str) -> Option<(String, &str)> {
    let mut value = String::new();
    let mut chars = text.chars();
    loop {
        match chars.next()? {
            '"' => return Some((value, chars.as_str())),
            '\\' if chars.as_str().starts_with(['"', '\\', ']']) => value.extend(chars.next()),
            other => value.push(other),
        }
    }
}

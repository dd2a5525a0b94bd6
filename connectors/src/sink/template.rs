//! Text with holes such as `{{event.host}}`, which an alert fills. A value is escaped for the place where it lands.

use std::borrow::Cow;
use std::cell::Cell;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;

const ROOTS: [&str; 5] = ["id", "statement", "kind", "time", "event"];

pub struct Template {
    /// Each hole, with the text before it.
    holes: Vec<(String, Hole)>,
    end: String,
}

struct Hole {
    path: String,
    escape: Escape,
    warned: Cell<bool>,
}

#[derive(Clone, Copy, PartialEq)]
enum Escape {
    None,
    JsonValue,
    InJsonString,
    Markup,
    Form,
}

impl Template {
    /// For plain text, in which nothing needs escaping.
    pub fn text(source: &str) -> Result<Template, String> {
        Template::parse(source, Escape::None)
    }

    /// For a body of the given media type. One of JSON is checked to be valid whatever fills it.
    pub fn of_type(source: &str, content_type: &str) -> Result<Template, String> {
        match media_type(content_type).as_str() {
            _ if is_json(content_type) => Template::json(source),
            "application/x-www-form-urlencoded" => Template::parse(source, Escape::Form),
            markup if markup.ends_with("xml") || markup == "text/html" => Template::parse(source, Escape::Markup),
            "text/plain" => Template::text(source),
            _ => Err("values can be escaped for JSON, XML, HTML, forms and plain text, not for this type".into()),
        }
    }

    fn json(source: &str) -> Result<Template, String> {
        let mut template = Template::parse(source, Escape::JsonValue)?;
        let (mut sample, mut in_string, mut escaped) = (String::new(), false, false);
        for (before, hole) in &mut template.holes {
            for c in before.chars() {
                in_string ^= c == '"' && !escaped;
                escaped = c == '\\' && !escaped;
            }
            hole.escape = if in_string { Escape::InJsonString } else { Escape::JsonValue };
            // `x` ends no escape sequence, and `null` is neither a key nor a part of a number.
            sample.extend([before.as_str(), if in_string { "x" } else { "null" }]);
        }
        match serde_json::from_str::<serde::de::IgnoredAny>(&(sample + &template.end)) {
            Ok(_) => Ok(template),
            Err(error) => Err(format!("it is not JSON once filled ({error}); for other text, set `content_type`")),
        }
    }

    fn parse(source: &str, escape: Escape) -> Result<Template, String> {
        let (mut holes, mut rest) = (Vec::new(), source);
        while let Some((before, after)) = rest.split_once("{{") {
            let (path, after) = after.split_once("}}").ok_or("a `{{` has no `}}`")?;
            let path = path.trim();
            if !ROOTS.contains(&path) && path.strip_prefix("event.").is_none_or(str::is_empty) {
                let number = holes.len() + 1;
                return Err(format!("hole {number} should name one of {}, or event.FIELD", ROOTS.join(", ")));
            }
            holes.push((before.to_owned(), Hole { path: path.to_owned(), escape, warned: Cell::new(false) }));
            rest = after;
        }
        Ok(Template { holes, end: rest.to_owned() })
    }

    pub fn is_constant(&self) -> bool {
        self.holes.is_empty()
    }

    pub(crate) fn fill(&self, alert: &Value) -> String {
        let mut out = String::new();
        for (before, hole) in &self.holes {
            out += before;
            let value = find(alert, &hole.path);
            if value.is_none() && !hole.warned.replace(true) {
                tracing::warn!("a template names `{}`, which an alert of {} lacks", hole.path, alert["statement"]);
            }
            hole.escape.write(value.unwrap_or(&Value::Null), &mut out);
        }
        out + &self.end
    }
}

/// A column's own name may have dots, as `a.host` has.
fn find<'v>(value: &'v Value, path: &str) -> Option<&'v Value> {
    let member = |name: &str| value.get(name).or_else(|| value.get(name.parse::<usize>().ok()?));
    let deeper = || path.match_indices('.').find_map(|(at, _)| find(member(&path[..at])?, &path[at + 1..]));
    if value.is_null() { Some(value) } else { member(path).or_else(deeper) }
}

pub(super) fn as_text(value: &Value) -> Cow<'_, str> {
    match value {
        Value::Null => "".into(),
        Value::String(text) => text.into(),
        other => other.to_string().into(),
    }
}

fn media_type(content_type: &str) -> String {
    content_type.split(';').next().unwrap_or("").trim().to_ascii_lowercase()
}

pub(super) fn is_json(content_type: &str) -> bool {
    let media_type = media_type(content_type);
    media_type == "application/json" || media_type.ends_with("+json")
}

impl Escape {
    fn write(self, value: &Value, out: &mut String) {
        let text = as_text(value);
        match self {
            Escape::None => *out += &text,
            Escape::JsonValue => *out += &value.to_string(),
            Escape::InJsonString => {
                let quoted = Value::from(text).to_string();
                *out += &quoted[1..quoted.len() - 1];
            }
            Escape::Form => out.extend(utf8_percent_encode(&text, NON_ALPHANUMERIC)),
            Escape::Markup => text.chars().for_each(|c| match c {
                '<' | '>' | '&' | '"' | '\'' | '\t' | '\n' | '\r' => *out += &format!("&#{};", c as u32),
                // XML has no way to write these.
                '\0'..' ' | '\u{fffe}' | '\u{ffff}' => out.push(char::REPLACEMENT_CHARACTER),
                _ => out.push(c),
            }),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::json;

    use super::*;

    #[test]
    fn holes_reach_nested_and_dotted_names_and_are_escaped_by_type() {
        let alert = json!({"id": "a-1", "event": {"a.host": "<r&1>", "b": {"ports": [7, 8]}, "none": null}});
        let source = "{{ id }} {{event.a.host}} {{event.b.ports.1}} [{{event.none.x}}{{event.absent}}]";
        let fill = |content_type| Template::of_type(source, content_type).unwrap().fill(&alert);
        assert_eq!(fill("text/plain; charset=utf-8"), "a-1 <r&1> 8 []");
        assert_eq!(fill("application/xml"), "a-1 &#60;r&#38;1&#62; 8 []");
        assert_eq!(fill("application/x-www-form-urlencoded"), "a%2D1 %3Cr%261%3E 8 []");
    }

    #[test]
    fn a_template_that_a_value_could_break_is_refused() {
        for source in [r#""\{{id}}""#, r#""\u00{{id}}""#, "{ {{id}}: 1}", "1{{id}}", "{{id}", "{{host}}", "{{event.}}"]
        {
            assert!(Template::of_type(source, "application/json").is_err(), "{source}");
        }
        assert!(Template::of_type("{{id}}", "text/csv").is_err());
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn any_text_stays_text_in_json(text in r#"(["\\\n{}]|\{\{id\}\}|.){0,12}"#) {
            let source = r#"{"say \"": "\\{{event.text}}!", "same":{{event.text}}, "all": {{event}}}"#;
            let filled = Template::of_type(source, "application/json").unwrap().fill(&json!({"event": {"text": text}}));
            let expected = json!({"say \"": format!("\\{text}!"), "same": text, "all": {"text": text}});
            prop_assert_eq!(serde_json::from_str::<Value>(&filled).unwrap(), expected);
        }
    }
}

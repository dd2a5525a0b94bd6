//! Cuts EPL text into tokens. Keywords are ordinary words here; the parser knows where they count.

use super::{Problem, Result, Span, refuse};

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Token {
    Word,
    /// A name in backticks, which is never a keyword.
    Quoted,
    Number,
    Text(String),
    Symbol(&'static str),
    End,
}

const SYMBOLS: [&str; 35] = [
    "->", "=>", "<=", ">=", "!=", "<>", "||", "(", ")", "[", "]", "{", "}", ",", ";", ".", ":", "#", "@", "?", "*",
    "+", "-", "/", "%", "=", "<", ">", "&", "|", "^", "!", "~", "\\", "$",
];

pub(super) fn tokens(text: &str) -> Result<Vec<(Token, Span)>> {
    let mut tokens = Vec::new();
    let mut at = 0;
    while let Some(first) = text[at..].chars().next() {
        let rest = &text[at..];
        let here = Span { start: at, end: at + first.len_utf8() };
        let closed = |opening: usize, closing: &str, what: &str| {
            let length = rest[opening..].find(closing).map(|inside| opening + inside + closing.len());
            length.ok_or_else(|| Problem::new(here, format!("this {what} is never closed")))
        };
        let (token, length) = if first.is_whitespace() || first == '\u{feff}' {
            (None, first.len_utf8())
        } else if rest.starts_with("//") {
            (None, rest.find(['\n', '\r']).unwrap_or(rest.len()))
        } else if rest.starts_with("/*") {
            (None, closed(2, "*/", "comment")?)
        } else if rest.starts_with("r'") || rest.starts_with("r\"") {
            let length = closed(2, &rest[1..2], "string")?;
            (Some(Token::Text(rest[2..length - 1].to_owned())), length)
        } else if first == '\'' || first == '"' {
            let (value, length) = string(rest, first, here)?;
            (Some(Token::Text(value)), length)
        } else if rest.starts_with("``") {
            refuse!(here, "a name cannot be empty");
        } else if first == '`' {
            (Some(Token::Quoted), closed(1, "`", "name")?)
        } else if first.is_ascii_digit() || (first == '.' && rest[1..].starts_with(|c: char| c.is_ascii_digit())) {
            (Some(Token::Number), number(rest))
        } else if first.is_alphabetic() || first == '_' {
            (Some(Token::Word), rest.find(|c| !is_word(c)).unwrap_or(rest.len()))
        } else if let Some(symbol) = SYMBOLS.iter().find(|symbol| rest.starts_with(**symbol)) {
            (Some(Token::Symbol(symbol)), symbol.len())
        } else if "‘’“”".contains(first) {
            return Err(Problem::new(here, "a curly quote cannot start a string").help("use ' or \""));
        } else {
            refuse!(here, "unexpected character {first:?}");
        };
        tokens.extend(token.map(|token| (token, Span { start: at, end: at + length })));
        at += length;
    }
    let end = tokens.last().map_or(0, |(_, span)| span.end);
    tokens.push((Token::End, Span { start: end, end }));
    Ok(tokens)
}

/// The tokens of `text` without its layout and comments: equal for two spellings of one statement.
pub(crate) fn fingerprint(text: &str) -> String {
    let tokens = tokens(text).unwrap_or_default();
    tokens.iter().flat_map(|(_, span)| [&text[span.start..span.end], " "]).collect()
}

fn is_word(c: char) -> bool {
    c.is_alphanumeric() || c == '_' || c == '$'
}

/// As in Esper, a backslash keeps the next character as it is, except in `\uXXXX`.
fn string(rest: &str, quote: char, here: Span) -> Result<(String, usize)> {
    let mut units: Vec<u16> = Vec::new();
    let mut chars = rest.char_indices().skip(1);
    while let Some((at, mut c)) = chars.next() {
        if c == quote {
            return Ok((String::from_utf16_lossy(&units), at + 1));
        }
        if c == '\\' {
            let digits = rest[at..].strip_prefix("\\u").and_then(|digits| digits.get(..4));
            if let Some(unit) = digits.and_then(|digits| u16::from_str_radix(digits, 16).ok()) {
                units.push(unit);
                chars.nth(4);
                continue;
            }
            let Some((_, escaped)) = chars.next() else { break };
            c = escaped;
        }
        units.extend_from_slice(c.encode_utf16(&mut [0; 2]));
    }
    refuse!(here, "this string is never closed")
}

fn number(rest: &str) -> usize {
    let bytes = rest.as_bytes();
    let run = |from: usize, accept: fn(&u8) -> bool| from + bytes[from..].iter().take_while(|b| accept(b)).count();
    let digit_at = |at: usize| bytes.get(at).is_some_and(u8::is_ascii_digit);
    let mut end;
    if rest.starts_with("0x") || rest.starts_with("0X") {
        end = run(2, u8::is_ascii_hexdigit);
    } else {
        end = run(0, |b| b.is_ascii_digit() || *b == b'_');
        if bytes.get(end) == Some(&b'.') && !rest[end + 1..].starts_with(|c: char| c.is_alphabetic()) {
            end = run(end + 1, u8::is_ascii_digit);
        }
        if matches!(bytes.get(end), Some(b'e' | b'E')) {
            let sign = usize::from(matches!(bytes.get(end + 1), Some(b'+' | b'-')));
            if digit_at(end + 1 + sign) {
                end = run(end + 1 + sign, u8::is_ascii_digit);
            }
        }
    }
    let suffixed = rest[end..].starts_with(['l', 'L', 'f', 'F', 'd', 'D']) && !rest[end + 1..].starts_with(is_word);
    end + usize::from(suffixed)
}

//! The code with which a vendor begins a message.

use super::parse::Line;
use crate::time::Cursor;

/// Moves the code, if there is one, from the message to the mnemonic.
pub(super) fn with_mnemonic(line: Line<'_>) -> Line<'_> {
    let text = line.message.trim_ascii_start();
    match huawei(text).or_else(|| cisco_or_junos(text)) {
        Some((code, message)) => Line { mnemonic: Some(code), message: message.trim_ascii_start(), ..line },
        None => Line { mnemonic: line.msgid.filter(|id| is_junos_tag(id)), ..line },
    }
}

fn split_code(text: &str) -> (&str, &str) {
    text.split_at(text.bytes().take_while(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'-')).count())
}

/// `%LINK-3-UPDOWN:`, `%ASA-session-6-302013:` or `SNMP_TRAP_LINK_DOWN:`, and what follows.
fn cisco_or_junos(text: &str) -> Option<(&str, &str)> {
    let bare = text.trim_start_matches('%');
    let is_marked = bare.len() < text.len();
    let capitals = bare.bytes().take_while(|byte| matches!(byte, b'A'..=b'Z' | b'0'..=b'9' | b'_' | b'-')).count();
    let (mut code, mut rest) = bare.split_at(capitals);
    if is_marked && capitals > 0 && rest.starts_with(|c: char| c.is_ascii_lowercase()) {
        (code, rest) = split_code(bare);
        // Without a severity in it, it is only a word.
        code.split('-').find(|part| matches!(part.as_bytes(), [b'0'..=b'7']))?;
    }
    let message = rest.trim_ascii_start().strip_prefix(':')?;
    ((is_marked && capitals > 0) || is_junos_tag(code)).then_some((code, message))
}

fn is_junos_tag(word: &str) -> bool {
    word.starts_with(|c: char| c.is_ascii_uppercase())
        && word.contains('_')
        && word.bytes().all(|byte| byte.is_ascii_uppercase() || matches!(byte, b'0'..=b'9' | b'_'))
}

/// `[%%01]IFNET/4/IF_STATE[(l)][[7]]:`, which H3C writes too, and what follows.
pub(super) fn huawei(text: &str) -> Option<(&str, &str)> {
    let mut cursor = Cursor(text);
    match text.as_bytes() {
        [b'%', b'%', ..] => {
            cursor.0 = &text[2..];
            cursor.number(2, 2)?;
        }
        [b'A'..=b'Z', b'A'..=b'Z' | b'0'..=b'9', ..] => {}
        _ => return None,
    }
    let (module, rest) = split_code(cursor.0);
    let [b'/', b'0'..=b'7', b'/', ..] = rest.as_bytes() else { return None };
    let (brief, rest) = split_code(&rest[3..]);
    let code = &cursor.0[..module.len() + 3 + brief.len()];
    let (marks, message) = rest.split_once(':')?;
    let is_mark = |byte: u8| byte.is_ascii_alphanumeric() || b"()[]".contains(&byte);
    (!brief.is_empty() && marks.bytes().all(is_mark)).then_some((code, message))
}

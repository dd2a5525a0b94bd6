//! Who may use the API, and how much.

use std::collections::BTreeMap;
use std::num::NonZeroU16;

use serde::Deserialize;

use super::{Size, Span};

const SHORTEST_SECRET: usize = 16;

#[derive(Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Token {
    pub role: Role,
    pub secret: String,
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Role {
    Admin,
    Ingest,
    Read,
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub(crate) struct Limits {
    pub body: Size,
    pub connections: NonZeroU16,
    /// For a request's head, for its body, and for a client to take a part of the reply.
    pub timeout: Span,
}

impl Default for Limits {
    fn default() -> Limits {
        let connections = NonZeroU16::new(512).expect("it is not zero");
        Limits { body: Size(32 << 20), connections, timeout: Span::seconds(30) }
    }
}

impl Limits {
    pub(super) fn check(&self) -> Result<(), String> {
        super::http::positive("limits.timeout", None, self.timeout)?;
        if self.body.0 > 256 << 20 { Err("`limits.body` may be at most 256MiB".into()) } else { Ok(()) }
    }
}

pub(super) fn check_tokens(tokens: &BTreeMap<String, Token>) -> Result<(), String> {
    let mut owners = BTreeMap::new();
    for (name, Token { secret, .. }) in tokens {
        if secret.len() < SHORTEST_SECRET || !secret.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(format!(
                "tokens.{name}.secret: use at least {SHORTEST_SECRET} ASCII characters, and no spaces"
            ));
        }
        if let Some(other) = owners.insert(secret, name) {
            return Err(format!("the tokens `{other}` and `{name}` have the same secret"));
        }
    }
    Ok(())
}

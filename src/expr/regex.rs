//! Java's regular expressions and SQL's `like`, on engines that cannot hang.

mod linear;

use std::ops::Range;

use regex_automata::{Input, PatternID, meta};
use smallvec::SmallVec;

use self::linear::Linear;

/// Look-around and back-references need backtracking; a match that takes more steps than this has no answer.
const MAX_BACKTRACKING: usize = 1_000_000;

pub(crate) struct Regex {
    source: String,
    engine: Engine,
}

enum Engine {
    Linear(Linear),
    Backtracking(fancy_regex::Regex),
}

impl std::fmt::Debug for Regex {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.source.fmt(f)
    }
}

impl Regex {
    /// A regex that is searched for anywhere in the text.
    pub fn anywhere(java: &str) -> Result<Regex, String> {
        Regex::compile(translate(java))
    }

    /// A regex that must match the whole text.
    pub fn whole(java: &str) -> Result<Regex, String> {
        let source = translate(java);
        // Checked alone first, since `a)(b` would be valid inside the group.
        fancy_regex::Expr::parse_tree(&source).map_err(|error| error.to_string())?;
        Regex::compile(format!("^(?:{source})$"))
    }

    pub fn like(pattern: &str, escape: char) -> Result<Regex, String> {
        let mut source = String::from("(?s)^");
        let mut chars = pattern.chars().peekable();
        while let Some(c) = chars.next() {
            let escaped = if c == escape { chars.next_if(|next| ['%', '_', escape].contains(next)) } else { None };
            match (escaped, c) {
                (None, '%') => source += ".*",
                (None, '_') => source += ".",
                _ => source += &regex_syntax::escape(escaped.unwrap_or(c).encode_utf8(&mut [0; 4])),
            }
        }
        Regex::compile(source + "$")
    }

    fn compile(source: String) -> Result<Regex, String> {
        let engine = match meta::Regex::new(&source) {
            Err(error) if let Some(limit) = error.size_limit() => {
                return Err(format!("it compiles to more than {} MiB", limit >> 20));
            }
            // This engine reads a possessive quantifier as two greedy ones.
            Ok(regex) if !["*+", "++", "?+"].iter().any(|mark| source.contains(mark)) => {
                Engine::Linear(Linear::new(regex))
            }
            _ => {
                let built = fancy_regex::RegexBuilder::new(&source).backtrack_limit(MAX_BACKTRACKING).build();
                Engine::Backtracking(built.map_err(|error| error.to_string())?)
            }
        };
        Ok(Regex { source, engine })
    }

    /// What a text must contain to match.
    pub fn literals(&self) -> Vec<super::literals::Requirement> {
        if let Engine::Linear(_) = self.engine { super::literals::of_regex(&self.source) } else { Vec::new() }
    }

    pub fn is_match(&self, text: &str) -> Option<bool> {
        match &self.engine {
            Engine::Linear(linear) => Some(linear.search(&self.source, &Input::new(text), &mut [])),
            Engine::Backtracking(regex) => regex.is_match(text).ok(),
        }
    }

    /// Each named group, with its number.
    pub fn names(&self) -> Vec<(usize, String)> {
        let names: Vec<_> = match &self.engine {
            Engine::Linear(linear) => linear.regex.group_info().pattern_names(PatternID::ZERO).collect(),
            Engine::Backtracking(regex) => regex.capture_names().collect(),
        };
        names.into_iter().enumerate().filter_map(|(number, name)| Some((number, name?.to_owned()))).collect()
    }

    /// Finds the first match at or after `start`, and lets `read` ask where its groups are.
    pub fn search<T>(
        &self,
        text: &str,
        start: usize,
        read: impl FnOnce(&dyn Fn(usize) -> Option<Range<usize>>) -> T,
    ) -> Option<T> {
        match &self.engine {
            Engine::Linear(linear) => {
                let mut slots: SmallVec<[_; 16]> = SmallVec::from_elem(None, linear.slots);
                linear.search(&self.source, &Input::new(text).range(start..), &mut slots).then_some(())?;
                let at = |slot: usize| slots.get(slot).copied().flatten().map(|offset| offset.get());
                Some(read(&|number| Some(at(2 * number)?..at(2 * number + 1)?)))
            }
            Engine::Backtracking(regex) => {
                let groups = regex.captures_from_pos(text, start).ok()??;
                Some(read(&|number| groups.get(number).map(|group| group.range())))
            }
        }
    }

    /// The groups of each match in turn, up to `limit` matches.
    pub fn matches(&self, text: &str, limit: usize) -> Vec<[Option<Range<usize>>; 10]> {
        let (mut found, mut start) = (Vec::new(), 0);
        while start <= text.len() && found.len() < limit {
            let Some(groups) = self.search(text, start, |group| std::array::from_fn(group)) else { break };
            let whole: Range<usize> = groups[0].clone().unwrap_or_default();
            let step = if whole.is_empty() { text[whole.end..].chars().next().map_or(1, char::len_utf8) } else { 0 };
            start = whole.end + step;
            found.push(groups);
        }
        found
    }
}

/// Java's classes are ASCII, and it has `\Q…\E` and POSIX names.
fn translate(java: &str) -> String {
    let mut out = String::new();
    let mut rest = java;
    while let Some((before, after)) = rest.split_once('\\') {
        out += before;
        let mut chars = after.chars();
        let escaped = chars.next();
        rest = chars.as_str();
        let posix = rest.strip_prefix('{').and_then(|name| name.split_once('}')).filter(|(name, _)| {
            let names = "Lower Upper ASCII Alpha Digit Alnum Punct Graph Print Blank Cntrl XDigit Space";
            names.split(' ').any(|known| known == *name)
        });
        match escaped {
            Some('d') => out += "[0-9]",
            Some('D') => out += "[^0-9]",
            Some('w') => out += "[0-9A-Za-z_]",
            Some('W') => out += "[^0-9A-Za-z_]",
            Some('s') => out += "[[:space:]]",
            Some('S') => out += "[[:^space:]]",
            Some('h') => out += "[[:blank:]]",
            Some(c @ ('<' | '>')) => out.push(c),
            Some('Q') => {
                let (literal, after) = rest.split_once("\\E").unwrap_or((rest, ""));
                out += &regex_syntax::escape(literal);
                rest = after;
            }
            Some(p @ ('p' | 'P')) if let Some((name, after)) = posix => {
                out += &format!("[[:{}{}:]]", if p == 'P' { "^" } else { "" }, name.to_lowercase());
                rest = after;
            }
            other => out.extend(std::iter::once('\\').chain(other)),
        }
    }
    out + rest
}

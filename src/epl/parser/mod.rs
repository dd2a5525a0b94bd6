//! A recursive-descent parser. This file is its token cursor; the others hold the grammar.

mod context;
mod create;
mod diagnosis;
mod expression;
mod pattern;
mod recognize;
mod select;
mod statement;
mod trigger;

use std::cell::RefCell;

use super::ast::{Name, Statement};
use super::lexer::{Token, tokens};
use super::{Problem, Result, Span, refuse};

/// Deeper trees would overflow the stack of the passes that walk them.
const MAX_NESTING: usize = 100;

/// Words that end a clause, so they are never taken for an alias or a value.
const RESERVED: [&str; 44] = [
    "and",
    "as",
    "between",
    "by",
    "case",
    "context",
    "create",
    "define",
    "delete",
    "else",
    "end",
    "for",
    "from",
    "full",
    "group",
    "having",
    "in",
    "initiated",
    "inner",
    "insert",
    "into",
    "is",
    "join",
    "left",
    "like",
    "limit",
    "match_recognize",
    "merge",
    "not",
    "on",
    "or",
    "order",
    "outer",
    "output",
    "retain",
    "right",
    "select",
    "set",
    "terminated",
    "then",
    "unidirectional",
    "update",
    "when",
    "where",
];

pub(crate) fn parse_module(text: &str) -> Result<Vec<Statement>> {
    let mut parser = Parser::new(text)?;
    let mut statements = Vec::new();
    loop {
        while parser.eat(";") {}
        if parser.at_end() {
            return Ok(statements);
        }
        if !parser.header()? {
            statements.push(parser.statement(false)?);
        }
        if !parser.at_end() {
            parser.expect(";")?;
        }
    }
}

pub(crate) fn parse_query(text: &str) -> Result<Statement> {
    let mut parser = Parser::new(text)?;
    let statement = parser.statement(true)?;
    parser.eat(";");
    if parser.at_end() { Ok(statement) } else { Err(parser.expected("the end of the query")) }
}

struct Parser<'a> {
    text: &'a str,
    tokens: Vec<(Token, Span)>,
    at: usize,
    depth: usize,
    /// The keywords looked for at the last two tokens, as candidates for "did you mean".
    tried: RefCell<Vec<(usize, &'static str)>>,
}

impl<'a> Parser<'a> {
    fn new(text: &'a str) -> Result<Self> {
        Ok(Parser { text, tokens: tokens(text)?, at: 0, depth: 0, tried: RefCell::default() })
    }

    fn token(&self, ahead: usize) -> &(Token, Span) {
        &self.tokens[(self.at + ahead).min(self.tokens.len() - 1)]
    }

    fn span(&self) -> Span {
        self.token(0).1
    }

    /// From `start` to the last token taken.
    fn since(&self, start: Span) -> Span {
        start.to(self.tokens[self.at.saturating_sub(1)].1)
    }

    fn written(&self, ahead: usize) -> &'a str {
        let span = self.token(ahead).1;
        &self.text[span.start..span.end]
    }

    fn at_end(&self) -> bool {
        self.token(0).0 == Token::End
    }

    /// Whether the token `ahead` of the cursor is this symbol or keyword.
    fn is(&self, ahead: usize, wanted: &str) -> bool {
        match self.token(ahead).0 {
            Token::Symbol(symbol) => symbol == wanted,
            Token::Word => self.written(ahead).eq_ignore_ascii_case(wanted),
            _ => false,
        }
    }

    fn is_name(&self, ahead: usize) -> bool {
        matches!(self.token(ahead).0, Token::Word | Token::Quoted)
    }

    fn is_free_name(&self, ahead: usize) -> bool {
        self.is_name(ahead) && !RESERVED.iter().any(|word| self.is(ahead, word))
    }

    fn sees(&self, wanted: &'static str) -> bool {
        let found = self.is(0, wanted);
        if !found && self.token(0).0 == Token::Word {
            let mut tried = self.tried.borrow_mut();
            if tried.last().is_some_and(|&(at, _)| at != self.at) {
                tried.retain(|&(at, _)| at + 1 == self.at);
            }
            tried.push((self.at, wanted));
        }
        found
    }

    fn eat(&mut self, wanted: &'static str) -> bool {
        let found = self.sees(wanted);
        self.at += usize::from(found);
        found
    }

    /// Takes all of these tokens or none.
    fn eat_all(&mut self, wanted: &[&'static str]) -> bool {
        let found = self.sees(wanted[0]) && wanted.iter().enumerate().all(|(ahead, word)| self.is(ahead, word));
        self.at += if found { wanted.len() } else { 0 };
        found
    }

    /// Takes whichever of these tokens comes next, and gives the value paired with it.
    fn eat_one_of<T: Copy>(&mut self, choices: &[(&'static str, T)]) -> Option<T> {
        choices.iter().find(|(word, _)| self.eat(word)).map(|&(_, value)| value)
    }

    fn expect(&mut self, wanted: &'static str) -> Result<()> {
        if self.eat(wanted) { Ok(()) } else { Err(self.expected(&format!("`{wanted}`"))) }
    }

    fn expect_all(&mut self, wanted: &[&'static str]) -> Result<()> {
        wanted.iter().try_for_each(|word| self.expect(word))
    }

    fn expected(&self, what: &str) -> Box<Problem> {
        // A misspelt keyword is often taken for an alias, so that the parser stumbles one token later.
        let tried = self.tried.borrow();
        for at in [self.at, self.at.wrapping_sub(1)] {
            let Some(&(Token::Word, span)) = self.tokens.get(at) else { continue };
            let word = &self.text[span.start..span.end];
            let keywords = tried.iter().filter(|(place, word)| *place == at && word.len() > 2).map(|(_, word)| *word);
            let is_keyword = RESERVED.iter().any(|keyword| keyword.eq_ignore_ascii_case(word));
            if let Some(keyword) = super::nearest(word, keywords).filter(|_| !is_keyword) {
                return Problem::new(span, format!("unexpected `{word}`")).help(format!("did you mean `{keyword}`?"));
            }
        }
        let found: String = self.written(0).chars().take(40).collect();
        let found = if self.at_end() { "the end of the text".to_owned() } else { format!("`{found}`") };
        Problem::new(self.span(), format!("expected {what}, found {found}"))
    }

    fn name(&mut self) -> Result<Name> {
        if !self.is_name(0) {
            return Err(self.expected("a name"));
        }
        let name = Name { text: self.written(0).trim_matches('`').to_owned(), span: self.span() };

        self.at += 1;
        Ok(name)
    }

    /// A name that may hold dots, such as `noc.rules`.
    fn dotted_name(&mut self) -> Result<Name> {
        let mut name = self.name()?;
        while self.is(0, ".") && self.is_name(1) && !self.is(2, ":") {
            self.at += 1;
            name.text = format!("{}.{}", name.text, self.name()?);
        }
        name.span = self.since(name.span);
        Ok(name)
    }

    /// `[as] name`.
    fn alias(&mut self) -> Result<Option<Name>> {
        if self.eat("as") {
            if ["from", "select", "as", "and", "or", "not", "by", "in", "is", "on", "having", "when", "then"]
                .iter()
                .any(|word| self.is(0, word))
            {
                return Err(self.expected("a name").help("put a keyword in backticks to use it as a name"));
            }
            return self.name().map(Some);
        }
        if !self.is_free_name(0) {
            return Ok(None);
        }
        self.tried.borrow_mut().extend(RESERVED.map(|word| (self.at, word)));
        self.name().map(Some)
    }

    fn after<T>(&mut self, word: &'static str, rule: impl FnOnce(&mut Self) -> Result<T>) -> Result<Option<T>> {
        if self.eat(word) { rule(self).map(Some) } else { Ok(None) }
    }

    fn separated<T>(&mut self, by: &'static str, mut rule: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = vec![rule(self)?];
        while self.eat(by) {
            items.push(rule(self)?);
        }
        Ok(items)
    }

    /// A list with commas, perhaps empty, between brackets.
    fn enclosed<T>(&mut self, brackets: [&'static str; 2], rule: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        self.expect(brackets[0])?;
        let items = if self.is(0, brackets[1]) { Vec::new() } else { self.separated(",", rule)? };
        self.expect(brackets[1])?;
        Ok(items)
    }

    fn parenthesised<T>(&mut self, rule: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        self.enclosed(["(", ")"], rule)
    }

    fn deepen(&mut self) -> Result<()> {
        self.depth += 1;
        if self.depth > MAX_NESTING {
            refuse!(self.span(), "this is nested more than {MAX_NESTING} levels deep");
        }
        Ok(())
    }

    /// Runs a rule one level deeper.
    fn nested<T>(&mut self, rule: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let depth = self.depth;
        self.deepen()?;
        let result = super::descend(|| rule(self));
        self.depth = depth;
        result
    }

    fn unsupported<T>(&self, what: &str, instead: &str) -> Result<T> {
        Err(Problem::new(self.span(), format!("{what} not supported")).help(instead))
    }
}

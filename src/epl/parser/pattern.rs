//! The grammar of `pattern [ … ]`, from the loosest operator to the tightest.

use super::Parser;
use crate::epl::ast::{Call, ExprKind, Pattern, PatternKind as K};
use crate::epl::{Result, Span, refuse};

impl Parser<'_> {
    pub(super) fn bracketed_pattern(&mut self) -> Result<Pattern> {
        self.expect("[")?;
        let pattern = self.pattern()?;
        self.expect("]")?;
        Ok(pattern)
    }

    fn pattern_node(&self, start: Span, kind: K) -> Pattern {
        Pattern { kind, span: self.since(start) }
    }

    fn pattern(&mut self) -> Result<Pattern> {
        self.nested(|p| {
            let start = p.span();
            let either = |p: &mut Self| p.branches("or", K::Or, |p| p.branches("and", K::And, Self::repetition));
            let mut steps = vec![(None, either(p)?)];
            loop {
                let limit = if p.eat_all(&["-", "["]) {
                    let limit = p.expression()?;
                    p.expect_all(&["]", ">"])?;
                    Some(limit)
                } else if p.eat("->") {
                    None
                } else {
                    break;
                };
                p.deepen()?;
                steps.push((limit, either(p)?));
            }
            Ok(if steps.len() == 1 { steps.remove(0).1 } else { p.pattern_node(start, K::Sequence(steps)) })
        })
    }

    fn branches(
        &mut self,
        operator: &'static str,
        make: fn(Vec<Pattern>) -> K,
        operand: fn(&mut Self) -> Result<Pattern>,
    ) -> Result<Pattern> {
        let start = self.span();
        let mut parts = self.separated(operator, operand)?;
        Ok(if parts.len() == 1 { parts.remove(0) } else { self.pattern_node(start, make(parts)) })
    }

    fn repetition(&mut self) -> Result<Pattern> {
        self.repeated(Self::qualified, true)
    }

    fn repeated(&mut self, body: fn(&mut Self) -> Result<Pattern>, may_end: bool) -> Result<Pattern> {
        let start = self.span();
        let (mut low, mut high) = (None, None);
        let bounded = self.eat("[");
        if bounded {
            low = if self.is(0, ":") { None } else { Some(self.expression()?) };
            high = if !self.eat(":") {
                low.clone()
            } else if self.is(0, "]") && low.is_some() {
                None
            } else {
                Some(self.expression()?)
            };
            self.expect("]")?;
        }
        let body = body(self)?;
        let until = if may_end { self.after("until", Self::qualified)?.map(Box::new) } else { None };
        if !bounded && until.is_none() {
            return Ok(body);
        }
        Ok(self.pattern_node(start, K::Repeat { low, high, body: body.into(), until }))
    }

    fn qualified(&mut self) -> Result<Pattern> {
        let start = self.span();
        let operand = |p: &mut Self| p.repeated(Self::guarded, false).map(Box::new);
        let kind = if self.eat_all(&["every", "-", "distinct"]) {
            K::EveryDistinct(self.parenthesised(Self::expression)?, operand(self)?)
        } else if self.eat("every") {
            K::Every(operand(self)?)
        } else if self.eat("not") {
            K::Not(operand(self)?)
        } else {
            return self.guarded();
        };
        Ok(self.pattern_node(start, kind))
    }

    fn guarded(&mut self) -> Result<Pattern> {
        let start = self.span();
        let atom = self.atom()?;
        let kind = if self.eat("where") {
            K::Guard(atom.into(), self.timer_call()?)
        } else if self.eat("while") {
            K::While(atom.into(), self.primary()?)
        } else {
            return Ok(atom);
        };
        Ok(self.pattern_node(start, kind))
    }

    fn timer_call(&mut self) -> Result<Call> {
        self.expect_all(&["timer", ":"])?;
        let name = self.name()?;
        self.call(None, name)
    }

    fn atom(&mut self) -> Result<Pattern> {
        let start = self.span();
        if self.eat("(") {
            let inner = self.pattern()?;
            self.expect(")")?;
            return Ok(inner);
        }
        if self.is(1, ":") {
            let call = self.timer_call()?;
            return Ok(self.pattern_node(start, K::Observer(call)));
        }
        let tag = if self.is(1, "=") { Some(self.name()?) } else { None };
        self.eat("=");
        let filter = self.filter()?;
        let mut consume = None;
        for annotation in self.annotations()? {
            consume = Some(match &annotation.values[..] {
                _ if !annotation.name.is("consume") => {
                    refuse!(annotation.name.span, "only @consume can follow a filter")
                }
                [] => 1,
                [(None, level)] if let ExprKind::Int(level) = level.kind => level,
                _ => refuse!(annotation.name.span, "@consume takes one whole number"),
            });
        }
        Ok(self.pattern_node(start, K::Filter { tag, filter, consume }))
    }
}

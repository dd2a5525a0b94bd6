//! The grammar of `match_recognize ( … )`.

use super::Parser;
use crate::epl::Result;
use crate::epl::ast::{Recognize, RowPattern, Skip};

impl Parser<'_> {
    pub(super) fn recognize(&mut self) -> Result<Recognize> {
        self.expect("(")?;
        let partition_by = match self.eat_all(&["partition", "by"]) {
            true => self.separated(",", Self::expression)?,
            false => Vec::new(),
        };
        self.expect("measures")?;
        let measures = self.items()?;
        let all_matches = self.eat_all(&["all", "matches"]);
        let skip = self.after("after", Self::skip)?.unwrap_or(Skip::PastLast);
        self.expect_all(&["pattern", "("])?;
        let pattern = self.row_pattern()?;
        self.expect(")")?;
        let interval = self.after("interval", Self::unary)?;
        let or_terminated = interval.is_some() && self.eat_all(&["or", "terminated"]);
        let define = |p: &mut Self| {
            let name = p.name()?;
            p.expect("as")?;
            Ok((name, p.expression()?))
        };
        let defines = self.after("define", |p| p.separated(",", define))?.unwrap_or_default();
        self.expect(")")?;
        Ok(Recognize { partition_by, measures, all_matches, skip, pattern, interval, or_terminated, defines })
    }

    fn skip(&mut self) -> Result<Skip> {
        self.expect_all(&["match", "skip"])?;
        let skips = [
            (["past", "last", "row"], Skip::PastLast),
            (["to", "next", "row"], Skip::ToNext),
            (["to", "current", "row"], Skip::ToCurrent),
        ];
        let skip = skips.iter().find(|(words, _)| self.eat_all(words)).map(|&(_, skip)| skip);
        skip.ok_or_else(|| self.expected("`past last row`, `to next row` or `to current row`"))
    }

    fn row_pattern(&mut self) -> Result<RowPattern> {
        let sequence = |p: &mut Self| {
            let mut parts = vec![p.quantified()?];
            while p.is(0, "(") || p.is_name(0) {
                parts.push(p.quantified()?);
            }
            Ok(RowPattern::Sequence(parts))
        };
        self.nested(|p| p.separated("|", sequence)).map(RowPattern::Either)
    }

    fn quantified(&mut self) -> Result<RowPattern> {
        let mut pattern = if self.eat("match_recognize_permute") {
            self.expect("(")?;
            let parts = self.separated(",", Self::row_pattern)?;
            self.expect(")")?;
            RowPattern::Permute(parts)
        } else if self.eat("(") {
            let inner = self.row_pattern()?;
            self.expect(")")?;
            inner
        } else {
            RowPattern::Variable(self.name()?)
        };
        if let Some((optional, many)) =
            self.eat_one_of(&[("?", (true, false)), ("*", (true, true)), ("+", (false, true))])
        {
            pattern = RowPattern::Quantified { body: pattern.into(), optional, many, greedy: !self.eat("?") };
        }
        if self.eat("{") {
            let low = if self.is(0, ",") { None } else { Some(Box::new(self.expression()?)) };
            let high = if !self.eat(",") {
                low.clone()
            } else if self.is(0, "}") && low.is_some() {
                None
            } else {
                Some(self.expression()?.into())
            };
            self.expect("}")?;
            pattern = RowPattern::Counted { body: pattern.into(), low, high };
        }
        Ok(pattern)
    }
}

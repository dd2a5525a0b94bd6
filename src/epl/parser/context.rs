//! The grammar of `create context`.

use super::Parser;
use crate::epl::Result;
use crate::epl::ast::{Body, Edge, Filter, Keyed, Level, Name};

impl Parser<'_> {
    /// What follows `create context`.
    pub(super) fn context(&mut self) -> Result<Body> {
        let name = self.name()?;
        self.eat("as");
        if !self.is(0, "context") {
            return Ok(Body::Context(name.clone(), vec![(name, self.level()?)]));
        }
        let levels = self.separated(",", |p| {
            p.deepen()?;
            p.expect("context")?;
            let name = p.name()?;
            p.eat("as");
            Ok((name, p.level()?))
        });
        self.depth = 0;
        Ok(Body::Context(name, levels?))
    }

    /// A list with commas that stops at the next level of a nested context.
    fn within_level<T>(&mut self, mut rule: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = vec![rule(self)?];
        while !self.is(1, "context") && self.eat(",") {
            items.push(rule(self)?);
        }
        Ok(items)
    }

    fn level(&mut self) -> Result<Level> {
        if self.eat("partition") {
            self.keyed()
        } else if self.eat("coalesce") {
            self.eat("by");
            let streams = self.within_level(|p| {
                let hash = p.postfix()?;
                p.expect("from")?;
                Ok((hash, p.filter()?))
            })?;
            self.expect("granularity")?;
            Ok(Level::Hashed { streams, granularity: self.primary()?, preallocate: self.eat("preallocate") })
        } else if self.sees("group") {
            let groups = self.within_level(|p| {
                p.expect("group")?;
                p.eat("by");
                let condition = p.expression()?;
                p.expect("as")?;
                Ok((condition, p.name()?))
            })?;
            self.expect("from")?;
            Ok(Level::Categories { groups, from: self.filter()? })
        } else if self.eat("start") {
            let now = self.eat_all(&["@", "now"]);
            let start = if now { None } else { Some(self.edge()?) };
            Ok(Level::Spans {
                overlapping: false,
                distinct: Vec::new(),
                now,
                start,
                end: self.after("end", Self::edge)?,
            })
        } else if self.eat("initiated") {
            self.eat("by");
            let distinct = self.after("distinct", |p| p.parenthesised(Self::expression))?.unwrap_or_default();
            let now = self.eat_all(&["@", "now", "and"]);
            let start = Some(self.edge()?);
            Ok(Level::Spans { overlapping: true, distinct, now, start, end: self.termination()? })
        } else {
            Err(self.expected("partition, coalesce, group, start or initiated"))
        }
    }

    fn keyed(&mut self) -> Result<Level> {
        self.eat("by");
        let streams = self.within_level(|p| {
            let mut keys = vec![p.postfix()?];
            while p.eat("and") || p.eat(",") {
                keys.push(p.postfix()?);
            }
            p.expect("from")?;
            let (from, alias) = p.named_filter()?;
            Ok(Keyed { keys, from, alias })
        })?;
        let initiated = self.after("initiated", |p| {
            p.eat("by");
            p.within_level(Self::named_filter)
        })?;
        Ok(Level::Keyed { streams, initiated: initiated.unwrap_or_default(), terminated: self.termination()? })
    }

    fn named_filter(&mut self) -> Result<(Filter, Option<Name>)> {
        Ok((self.filter()?, self.alias()?))
    }

    fn termination(&mut self) -> Result<Option<Box<Edge>>> {
        self.after("terminated", |p| {
            p.eat("by");
            p.edge()
        })
    }

    fn edge(&mut self) -> Result<Box<Edge>> {
        let edge = if self.eat("after") {
            self.unary().map(Edge::After)
        } else if self.is(0, "(") {
            self.within_level(|p| p.parenthesised(Self::argument)).map(Edge::Crontabs)
        } else if self.is(1, "[") && self.eat("pattern") {
            let pattern = self.bracketed_pattern()?;
            Ok(Edge::Pattern { pattern, inclusive: self.eat_all(&["@", "inclusive"]), alias: self.alias()? })
        } else {
            self.named_filter().map(|(filter, alias)| Edge::Filter(filter, alias))
        };
        edge.map(Box::new)
    }
}

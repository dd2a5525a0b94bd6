//! The grammar of `select`: its clauses, streams, windows and output rates.

use super::Parser;
use crate::epl::ast::{
    Assignment, Call, Contained, Direction, Expr, ExprKind, Filter, Insert, Item, Join, Keep, Name, Output, Rate,
    Select, Source, Stream, Terminated, Views,
};
use crate::epl::lexer::Token;
use crate::epl::{Result, refuse};

impl Parser<'_> {
    /// What follows the word `insert`.
    pub(super) fn insert_into(&mut self) -> Result<Insert> {
        let direction = self.direction();
        self.expect("into")?;
        let stream = self.dotted_name()?;
        Ok(Insert { direction, stream, ..self.insert_columns()? })
    }

    pub(super) fn insert_columns(&mut self) -> Result<Insert> {
        let columns = if self.is(0, "(") { self.parenthesised(Self::name)? } else { Vec::new() };
        let precedence = if self.eat_all(&["event", "-", "precedence"]) { Some(self.primary()?) } else { None };
        Ok(Insert { columns, precedence, ..Insert::default() })
    }

    fn direction(&mut self) -> Direction {
        let words = [("istream", Direction::Inserts), ("rstream", Direction::Removes), ("irstream", Direction::Both)];
        let is_function = self.is(1, "(") && self.is(2, ")");
        (!is_function).then(|| self.eat_one_of(&words)).flatten().unwrap_or_default()
    }

    pub(super) fn subquery(&mut self) -> Result<Box<Select>> {
        self.expect("(")?;
        let select = self.nested(Self::select)?;
        self.expect(")")?;
        Ok(select.into())
    }

    pub(super) fn select(&mut self) -> Result<Select> {
        let start = self.span();
        self.expect("select")?;
        let mut select = self.select_list()?;
        if self.eat("from") {
            self.streams(&mut select)?;
        }
        select.recognize = self.after("match_recognize", Self::recognize)?;
        select.diagnose = self.sees_diagnose().then(|| self.diagnose()).transpose()?.map(Box::new);
        select.condition = self.after("where", Self::expression)?;
        self.closing_clauses(&mut select)?;
        select.span = self.since(start);
        Ok(select)
    }

    pub(super) fn select_list(&mut self) -> Result<Select> {
        let direction = self.direction();
        Ok(Select { direction, distinct: self.eat("distinct"), items: self.items()?, ..Select::default() })
    }

    pub(super) fn items(&mut self) -> Result<Vec<Item>> {
        self.separated(",", |p| {
            let start = p.span();
            if p.eat("*") {
                return Ok(Item { value: p.node(start, ExprKind::Star(None)), alias: None });
            }
            let value = p.expression()?;
            p.eat_all(&["@", "eventbean"]);
            let ends_measures = ["pattern", "after", "all"].iter().any(|word| p.is(0, word));
            Ok(Item { value, alias: if ends_measures { None } else { p.alias()? } })
        })
    }

    /// The clauses from `group by` on.
    pub(super) fn closing_clauses(&mut self, select: &mut Select) -> Result<()> {
        if self.eat("group") {
            self.expect("by")?;
            select.group_by = self.separated(",", Self::grouping)?;
        }
        select.having = self.after("having", Self::expression)?;
        if select.having.is_some() && !self.is(1, "discrete_delivery") && !self.is(1, "grouped_delivery") {
            select.lasting = self.after("for", Self::unary)?;
        }
        select.output = self.after("output", Self::output)?;
        if self.eat("order") {
            self.expect("by")?;
            let key =
                |p: &mut Self| Ok((p.expression()?, p.eat_one_of(&[("asc", false), ("desc", true)]) == Some(true)));
            select.order_by = self.separated(",", key)?;
        }
        select.limit = self.after("limit", Self::expression)?;
        if select.limit.is_some() && self.eat(",") {
            select.offset = select.limit.replace(self.expression()?);
        } else if select.limit.is_some() {
            select.offset = self.after("offset", Self::expression)?;
        }
        // These only choose how a Java listener is called.
        while self.eat_all(&["for", "discrete_delivery"]) || self.eat_all(&["for", "grouped_delivery"]) {
            if self.is(0, "(") {
                self.parenthesised(Self::expression)?;
            }
        }
        Ok(())
    }

    fn grouping(&mut self) -> Result<Expr> {
        let start = self.span();
        if !(self.is(0, "grouping") && self.is(1, "sets")) {
            return self.expression();
        }
        self.at += 1;
        let name = self.name()?;
        let call = self.call(None, name)?;
        Ok(self.node(start, ExprKind::Call(call.into())))
    }

    fn streams(&mut self, select: &mut Select) -> Result<()> {
        select.from = self.separated(",", Self::stream)?;
        let kinds =
            [("inner", (false, false)), ("left", (true, false)), ("right", (false, true)), ("full", (true, true))];
        while select.joins.len() + 1 == select.from.len() {
            let kind = self.eat_one_of(&kinds);
            if kind.is_none() && !self.sees("join") {
                break;
            }
            self.eat("outer");
            self.expect("join")?;
            select.from.push(self.stream()?);
            let (keeps_left, keeps_right) = kind.unwrap_or_default();
            select.joins.push(Join { keeps_left, keeps_right, on: self.after("on", Self::expression)? });
        }
        Ok(())
    }

    pub(super) fn stream(&mut self) -> Result<Stream> {
        let start = self.span();
        if self.is(1, ":") && (self.is(0, "sql") || self.is(0, "method")) {
            return self.unsupported("database and method streams are", "keep the data in a table, and join that");
        }
        let source = if (self.is(1, "[") || self.is(1, "@")) && self.eat("pattern") {
            Source::Pattern(self.annotations()?, self.bracketed_pattern()?)
        } else {
            Source::Filter(self.filter()?)
        };
        let mut views = self.views()?;
        let alias = if self.sees_diagnose() { None } else { self.alias()? };
        let unidirectional = self.eat("unidirectional");
        views.union |= self.retention();
        Ok(Stream { span: self.since(start), source, views, alias, unidirectional })
    }

    fn retention(&mut self) -> bool {
        !self.eat_all(&["retain", "-", "intersection"]) && self.eat_all(&["retain", "-", "union"])
    }

    pub(super) fn views(&mut self) -> Result<Views> {
        let mut calls = Vec::new();
        while self.eat("#") || (self.is(2, ":") && self.eat(".")) {
            if self.is(1, ":") {
                let space = self.name()?;
                if !["win", "std", "ext", "stat"].iter().any(|known| space.is(known)) {
                    refuse!(space.span, "`{space}` is not one of the window namespaces win, std, ext and stat");
                }
                self.at += 1;
            }
            let name = self.name()?;
            calls.push(match self.is(0, "(") && !self.is_column_list(&name) {
                true => self.call(None, name)?,
                false => Call { target: None, name, distinct: false, args: Vec::new() },
            });
        }
        Ok(Views { calls, union: self.retention() })
    }

    /// In `create window W#lastevent (id int)` the parentheses are not the window's.
    fn is_column_list(&self, view: &Name) -> bool {
        ["keepall", "lastevent", "firstevent"].iter().any(|word| view.is(word)) && self.is_name(1) && self.is_name(2)
    }

    pub(super) fn filter(&mut self) -> Result<Filter> {
        if !self.is_free_name(0) {
            return Err(self.expected("an event type"));
        }
        let stream = self.dotted_name()?;
        let conditions = if self.is(0, "(") { self.parenthesised(Self::expression)? } else { Vec::new() };
        Ok(Filter { stream, conditions, contained: self.contained()? })
    }

    pub(super) fn contained(&mut self) -> Result<Vec<Contained>> {
        let mut steps = Vec::new();
        while self.eat("[") {
            let items = self.after("select", |p| p.items().and_then(|items| p.expect("from").map(|()| items)))?;
            let property = self.expression()?;
            let ty = self.event_type_annotation()?;
            let alias = self.after("as", Self::name)?;
            let condition = self.after("where", Self::expression)?;
            self.expect("]")?;
            steps.push(Contained { items: items.unwrap_or_default(), property, ty, alias, condition });
        }
        Ok(steps)
    }

    /// What follows the word `output`.
    fn output(&mut self) -> Result<Output> {
        let start = self.span();
        let mut output = Output { after: self.after("after", Self::amount)?, ..Output::default() };
        let kinds = [("all", Keep::All), ("first", Keep::First), ("last", Keep::Last), ("snapshot", Keep::Snapshot)];
        output.keep = self.eat_one_of(&kinds).unwrap_or_default();
        if self.eat("every") {
            output.rate = Some(self.amount()?);
        } else if self.eat("at") {
            output.rate = Some(Rate::At(self.parenthesised(Self::argument)?));
        } else if !self.is(1, "terminated") && self.eat("when") {
            output.rate = Some(Rate::When(self.condition_before_termination()?, self.then_set()?));
        }
        if self.eat_all(&["when", "terminated"]) || self.eat_all(&["and", "when", "terminated"]) {
            let condition = self.after("and", Self::expression)?;
            output.terminated = Some(Terminated { condition, then: self.then_set()? });
        }
        if output.rate.is_none()
            && output.terminated.is_none()
            && (output.after.is_none() || output.keep != Keep::Default)
        {
            return Err(self.expected("`every`, `at` or `when`"));
        }
        output.span = self.since(start);
        Ok(output)
    }

    /// An expression whose last `and` may belong to `and when terminated`.
    fn condition_before_termination(&mut self) -> Result<Expr> {
        let statement = (0..).take_while(|&ahead| !self.is(ahead, ";") && self.at + ahead < self.tokens.len());
        let mut ends = statement.filter(|&ahead| self.is(ahead, "and") && self.is(ahead + 1, "when"));
        let Some(end) = ends.next().map(|ahead| self.at + ahead) else { return self.expression() };
        let and = std::mem::replace(&mut self.tokens[end].0, Token::End);
        let condition = self.expression();
        self.tokens[end].0 = and;
        condition
    }

    fn then_set(&mut self) -> Result<Vec<Assignment>> {
        if self.eat_all(&["then", "set"]) { self.assignments() } else { Ok(Vec::new()) }
    }

    /// `5 events` or `5 sec`.
    fn amount(&mut self) -> Result<Rate> {
        let amount = self.unary()?;
        if self.eat("events") {
            return Ok(Rate::Events(amount));
        }
        if !matches!(amount.kind, ExprKind::Period(_)) {
            return Err(self.expected("`events` or a unit of time"));
        }
        Ok(Rate::Period(amount))
    }
}

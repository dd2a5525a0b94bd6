//! The grammar of `on Event …`: select, insert, update, delete, merge, set and split.

use super::Parser;
use crate::epl::Result;
use crate::epl::ast::{
    Action, Assignment, Body, Branch, Expr, ExprKind, Insert, MergeAction, MergeClause, Name, Select, Target, Update,
};
use crate::epl::lexer::Token;

impl Parser<'_> {
    /// What follows the word `on`.
    pub(super) fn trigger(&mut self) -> Result<Body> {
        let trigger = self.stream()?;
        let action = if self.eat("delete") {
            self.expect("from")?;
            Action::Delete(self.target()?)
        } else if self.eat("update") {
            Action::Update(self.update()?)
        } else if self.eat("merge") {
            self.merge()?
        } else if let Some(switch) = self.switch()? {
            Action::Switch(switch)
        } else if self.eat("set") {
            Action::Set(self.assignments()?)
        } else {
            self.select_or_split()?
        };
        Ok(Body::On(trigger.into(), action.into()))
    }

    /// A variable may be named `statement`, but no name or string follows it.
    pub(super) fn switch(&mut self) -> Result<Option<crate::epl::ast::Switch>> {
        let quoted = match self.token(2) {
            (Token::Text(text), span) => Some(Name { text: text.clone(), span: *span }),
            _ => None,
        };
        if !((quoted.is_some() || self.is_name(2)) && self.eat_all(&["set", "statement"])) {
            return Ok(None);
        }
        self.at += usize::from(quoted.is_some());
        let statement = quoted.map_or_else(|| self.name(), Ok)?;
        let on = self.eat_one_of(&[("on", true), ("off", false)]).ok_or_else(|| self.expected("`on` or `off`"))?;
        Ok(Some(crate::epl::ast::Switch { statement, on }))
    }

    pub(super) fn target(&mut self) -> Result<Target> {
        Ok(Target {
            store: self.dotted_name()?,
            alias: self.alias()?,
            condition: self.after("where", Self::expression)?,
        })
    }

    pub(super) fn update(&mut self) -> Result<Update> {
        let (store, alias) = (self.dotted_name()?, self.alias()?);
        self.expect("set")?;
        let assignments = self.assignments()?;
        Ok(Update { target: Target { store, alias, condition: self.after("where", Self::expression)? }, assignments })
    }

    pub(super) fn assignments(&mut self) -> Result<Vec<Assignment>> {
        self.separated(",", |p| {
            let target = p.postfix()?;
            if matches!(target.kind, ExprKind::Call(_)) && !p.is(0, "=") {
                return Ok(Assignment { target, value: None });
            }
            p.expect("=")?;
            Ok(Assignment { target, value: Some(p.expression()?) })
        })
    }

    fn select_or_split(&mut self) -> Result<Action> {
        let start = self.span();
        let insert = self.after("insert", Self::insert_into)?;
        self.expect("select")?;
        let delete = self.eat_all(&["and", "delete"]) || self.eat("delete");
        let mut select = self.select_list()?;
        match insert {
            Some(insert) if !self.is(0, "from") || self.is(1, "[") => self.split(insert, select),
            insert => {
                self.expect("from")?;
                let target = self.target()?;
                self.closing_clauses(&mut select)?;
                Ok(Action::Select {
                    select: Select { insert, span: self.since(start), ..select }.into(),
                    target,
                    delete,
                })
            }
        }
    }

    fn split(&mut self, mut insert: Insert, first: Select) -> Result<Action> {
        let mut items = first.items;
        let mut branches = Vec::new();
        loop {
            let (contained, alias) =
                if self.eat("from") { (self.contained()?, self.alias()?) } else { Default::default() };
            branches.push(Branch {
                insert,
                items,
                contained,
                alias,
                condition: self.after("where", Self::expression)?,
            });
            let Some(next) = self.after("insert", Self::insert_into)? else { break };
            self.expect("select")?;
            (insert, items) = (next, self.items()?);
        }
        let all = !self.eat_all(&["output", "first"]) && self.eat_all(&["output", "all"]);
        Ok(Action::Split { branches, all })
    }

    fn merge(&mut self) -> Result<Action> {
        self.eat("into");
        let target = self.target()?;
        if self.is(0, "insert") {
            let actions = vec![self.merge_action(&target)?];
            return Ok(Action::Merge(target, vec![MergeClause { matched: None, condition: None, actions }]));
        }
        self.expect("when")?;
        let clauses = self.separated("when", |p| {
            let matched = Some(!p.eat("not"));
            p.expect("matched")?;
            let condition = p.after("and", Self::expression)?;
            p.expect("then")?;
            Ok(MergeClause { matched, condition, actions: p.separated("then", |p| p.merge_action(&target))? })
        })?;
        Ok(Action::Merge(target, clauses))
    }

    fn merge_action(&mut self, target: &Target) -> Result<(MergeAction, Option<Expr>)> {
        let action = if self.eat("delete") {
            MergeAction::Delete
        } else if self.eat("update") {
            self.expect("set")?;
            MergeAction::Update(self.assignments()?)
        } else {
            self.expect("insert")?;
            let stream = self.after("into", Self::dotted_name)?.unwrap_or_else(|| target.store.clone());
            let insert = Insert { stream, ..self.insert_columns()? };
            self.expect("select")?;
            MergeAction::Insert(insert, self.items()?)
        };
        Ok((action, self.after("where", Self::expression)?))
    }
}

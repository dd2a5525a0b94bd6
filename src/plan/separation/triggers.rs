//! Traces named windows and tables, and what changes them: `on` statements and `update istream`.

use super::links::Node;
use super::refusals::listed;
use super::terms::{Home, Scope, Term};
use super::tracer::Tracer;
use crate::epl::Result;
use crate::expr::Expr;
use crate::plan::catalog::StoreKind;
use crate::plan::model::{Action, Assignment, Clause, IndexKey, Owner, Rows, Trigger};

impl Tracer<'_> {
    pub fn store(&mut self, store: usize, fill: Option<&(usize, Option<Expr>)>, belongs: Option<&Expr>) -> Result<()> {
        if let Some((model, condition)) = fill {
            if self.plan.context.is_some() {
                self.reads_whole(*model, "each partition of this window would copy all of its rows")?;
            }
            let (row, home) = self.row_of(*model);
            self.reads(condition, &Scope { home, ..self.base.on([row.clone()]) })?;
            self.write(Node::Store(store), &row, home);
        }
        // Such a row is offered to all the partitions, and not just to the one that inserts it.
        let is_offered = self.ports(Owner::Window).next().is_some() || self.links.written_from_outside.contains(&store);
        if is_offered && self.base.home != Home::Everywhere {
            let (input, home) = self.any_of(Node::Store(store));
            self.equal.assume(belongs, &Scope { input, ..self.base.clone() });
            self.tie(home, self.base.home, "the context")?;
        }
        self.settings(belongs)?;
        match &self.links.catalog.stores[store].kind {
            StoreKind::Window { window, .. } => {
                let (row, home) = self.row_of(store);
                self.window(window, &Scope { home, ..self.base.on([row]) })
            }
            StoreKind::Table(table) => self.unique_index(store, &table.primary, "the primary key"),
        }
    }

    pub fn unique_index(&mut self, store: usize, key: &IndexKey, what: &str) -> Result<()> {
        let (row, home) = self.row_of(store);
        let values = self.base.on([row]).terms(&key.equal);
        if self.separates(home, &values) {
            return Ok(());
        }
        let cause = match values.is_empty() {
            true => "it has one row for all keys".to_owned(),
            false => format!("{what} is {}", listed(&values)),
        };
        Err(self.mixes(home, &cause, Some(&format!("add `KEY` to {what}")), &values))
    }

    pub fn trigger(&mut self, trigger: &Trigger) -> Result<()> {
        let Some(feed) = self.plan.feeds.first() else { return Ok(()) };
        let stream = self.feed(feed, Owner::Feed(0))?;
        if self.base.home != Home::Everywhere {
            self.tie(stream.home, self.base.home, "the context")?;
        }
        let scope = Scope { home: stream.home, ..self.base.on([Term::Unknown, stream.row]) };
        match trigger {
            Trigger::Select { rows, results, insert, .. } => {
                let scope = self.matched(rows, &scope)?;
                let row = self.row(results, &scope)?;
                insert.iter().try_for_each(|insert| self.insert(insert, &row, &scope))
            }
            Trigger::Merge { rows, clauses, .. } => {
                let (found, missing): (Vec<_>, Vec<_>) = clauses.iter().partition(|it| it.matched == Some(true));
                missing.into_iter().try_for_each(|clause| self.clause(rows.store, clause, scope.clone()))?;
                if clauses.iter().all(|clause| clause.matched.is_none()) {
                    return Ok(());
                }
                let scope = self.matched(rows, &scope)?;
                found.into_iter().try_for_each(|clause| self.clause(rows.store, clause, scope.clone()))
            }
            Trigger::Set(assignments) => self.reads(assignments.iter().map(|(_, value)| value), &scope),
            Trigger::Switch(_) => Ok(()),
            Trigger::Split { branches, .. } => branches.iter().try_for_each(|branch| {
                let mut scope = scope.clone();
                let nested = self.contained(&branch.contained, scope.term(&branch.parent), &scope)?;
                scope.set(0, nested);
                self.reads(branch.condition.iter().chain([&branch.row]), &scope)?;
                self.insert(&branch.insert, &scope.term(&branch.row), &scope)
            }),
        }
    }

    /// The scope of a row that a trigger has found.
    fn matched(&mut self, rows: &Rows, scope: &Scope) -> Result<Scope> {
        let ((row, home), mut scope) = (self.row_of(rows.store), scope.clone());
        scope.set(0, row.clone());
        scope.set(2, row);
        self.equal.assume(&rows.condition, &scope);
        self.tie(home, scope.home, "`where`")?;
        self.reads(&rows.condition, &scope)?;
        Ok(scope)
    }

    fn clause(&mut self, store: usize, clause: &Clause, mut scope: Scope) -> Result<()> {
        if clause.matched == Some(true) && !self.has_events(Node::Store(store)) {
            scope.home = Home::Nowhere;
        }
        self.reads(&clause.condition, &scope)?;
        for (action, guard) in &clause.actions {
            self.reads(guard, &scope)?;
            match action {
                Action::Insert(insert, row) => {
                    self.reads([row], &scope)?;
                    self.insert(insert, &scope.term(row), &scope)?;
                }
                Action::Update(assignments) => {
                    for assignment in assignments {
                        self.assign(Node::Store(store), assignment, &scope)?;
                        // What `where` said of the row may no longer hold.
                        let (row, home) = self.row_of(store);
                        self.put_together(home, scope.home);
                        scope.set(0, row);
                    }
                }
                Action::Set(assignments) => self.reads(assignments.iter().map(|(_, value)| value), &scope)?,
                Action::Reset(_) | Action::Delete => {}
            }
        }
        Ok(())
    }

    pub fn rewrite(&mut self, condition: Option<&Expr>, assignments: &[Assignment]) -> Result<()> {
        for port in self.ports(Owner::Rewrite) {
            let arrived = self.arrival(port, &self.base.clone());
            let scope = arrived.on([arrived.input.clone()]);
            self.note_division(scope.home);
            self.reads(condition, &scope)?;
            for node in self.links.family(port.stream) {
                assignments.iter().try_for_each(|assignment| self.assign(node, assignment, &scope))?;
            }
        }
        Ok(())
    }

    /// A row stays in its engine when it is changed, so a column that is given another value is no longer a key.
    fn assign(&mut self, node: Node, assignment: &Assignment, scope: &Scope) -> Result<()> {
        self.reads([&assignment.value], scope)?;
        let (Some(keys), Home::With(event)) = (self.columns.get(&node), scope.home) else { return Ok(()) };
        let value = scope.term(&assignment.value);
        let stays = |path: &&Vec<String>| {
            let part = || path[1..].iter().fold(value.clone(), |term, name| term.member(name));
            *path[0] != *assignment.field.name || self.equal.holds_key(&part(), event)
        };
        let kept = keys.iter().filter(stays).cloned().collect();
        self.written.push((node, kept));
        Ok(())
    }
}

//! Plans what changes or reads a store or a variable: `on` statements, `update istream`, and on-demand changes.

use std::sync::Arc;

use super::aggregates::Departures;
use super::bind::assign;
use super::catalog::Space;

use super::lookup::lookup;
use super::model::{Action, Assignment, Body, Branch, Clause, Origin, Owner, Report, Rows, Trigger};
use super::scope::{Place, Scope, Source, Typed};
use super::{Planned, Planner};
use crate::epl::ast::{self, ExprKind as K, Item, MergeAction, Name, Target};
use crate::epl::{Problem, Result, refuse};
use crate::expr::{EventType, Expr, Function, Value};

fn triggered(trigger: Trigger, output: Arc<EventType>) -> Result<Planned> {
    Ok((Body::Trigger(trigger.into()), Some(output)))
}

impl Planner<'_> {
    pub(super) fn trigger(&mut self, stream: &ast::Stream, action: &ast::Action) -> Result<Planned> {
        let (feed, source) = self.feed(stream, 1)?;
        if feed.window.is_some() || matches!(feed.origin, Origin::Store(_)) {
            refuse!(stream.span, "a trigger is a stream or a pattern, with no window");
        }
        self.feeds.push(feed);
        self.change(Some(source), action)
    }

    pub(super) fn change(&mut self, trigger: Option<Source>, action: &ast::Action) -> Result<Planned> {
        let alone = Scope::of(trigger.clone());
        let always = |action| vec![Clause { matched: Some(true), condition: None, actions: vec![(action, None)] }];
        match action {
            ast::Action::Set(assignments) => {
                let assignments = self.variable_assignments(assignments, &alone)?;
                let mut shown = Vec::new();
                for variable in assignments.iter().map(|(id, _)| &self.catalog.variables[*id]) {
                    let field = (variable.name.clone(), variable.ty.clone());
                    shown.extend((!shown.contains(&field)).then_some(field));
                }
                triggered(Trigger::Set(assignments), Arc::new(EventType::new("", shown)))
            }
            ast::Action::Switch(switch) => Ok((Body::Trigger(Trigger::Switch(switch.clone()).into()), None)),
            ast::Action::Split { branches, all } => {
                let branches = branches.iter().map(|branch| self.branch(branch, &alone)).collect::<Result<_>>()?;
                let everything =
                    Item { value: ast::Expr { kind: K::Star(None), span: self.statement.span }, alias: None };
                let columns = self.columns(&[everything], &alone)?;
                let (unclaimed, ty, _) = self.row(columns, None)?;
                triggered(Trigger::Split { branches, all: *all, unclaimed }, ty)
            }
            ast::Action::Select { select, target, delete } => {
                if let Some(output) = &select.output {
                    refuse!(output.span, "an `on` statement answers at once, so it has no `output` clause");
                }
                let (rows, scope, _) = self.rows(target, trigger, *delete)?;
                let selected = self.results(select, &scope, Departures::AnyOrder)?;
                triggered(
                    Trigger::Select {
                        rows,
                        results: selected.results.into(),
                        insert: selected.insert,
                        delete: *delete,
                    },
                    selected.ty,
                )
            }
            ast::Action::Delete(target) => {
                let (rows, _, ty) = self.rows(target, trigger, true)?;
                triggered(Trigger::Merge { rows, clauses: always(Action::Delete), report: Report::Deleted }, ty)
            }
            ast::Action::Update(update) => {
                let (rows, scope, ty) = self.rows(&update.target, trigger, true)?;
                let actions = self
                    .update(rows.store, &update.assignments, &scope)?
                    .into_iter()
                    .map(|action| (action, None))
                    .collect();
                let clauses = vec![Clause { matched: Some(true), condition: None, actions }];
                triggered(Trigger::Merge { rows, clauses, report: Report::Changes }, ty)
            }
            ast::Action::Merge(target, clauses) => {
                let (rows, scope, ty) = self.rows(target, trigger, true)?;
                let clause = |clause: &ast::MergeClause| {
                    self.clause(clause, rows.store, if clause.matched == Some(true) { &scope } else { &alone })
                };
                let clauses = clauses.iter().map(clause).collect::<Result<_>>()?;
                triggered(Trigger::Merge { rows, clauses, report: Report::Changes }, ty)
            }
        }
    }

    pub(super) fn store_named(&mut self, name: &Name) -> Result<usize> {
        match self.find_store(&name.text) {
            Some(store) => Ok(store),
            None if self.find(Space::Stream, &name.text).is_some() => {
                refuse!(name.span, "`{name}` is a stream, not a named window or a table")
            }
            None => Err(self.catalog.unknown(&[Space::Stream, Space::Table], name)),
        }
    }

    fn rows(
        &mut self,
        target: &Target,
        trigger: Option<Source>,
        changes: bool,
    ) -> Result<(Box<Rows>, Scope, Arc<EventType>)> {
        let store = self.store_named(&target.store)?;
        let found = self.catalog.stores[store].clone();
        if !self.on_demand || self.context.is_some() {
            self.check_context(found.context, &target.store)?;
        }
        self.writes.extend(self.catalog.find(Space::Stream, &target.store.text));
        self.note_store_read(store);
        self.flow.writes.extend(changes.then(|| target.store.text.clone()));
        let row = Source::new(target.alias.as_ref(), Place::stream(0, &found.ty));
        let scope = Scope::of(std::iter::once(row).chain(trigger));
        let condition = self.search_condition(target.condition.as_ref(), &scope)?;
        let mut lookup = lookup(&condition.clone().map(Expr::into_conjuncts).unwrap_or_default(), 0, 0b10);
        lookup.use_window_key(&found);
        Ok((Rows { store, lookup, condition }.into(), scope, found.ty.clone()))
    }

    fn clause(&mut self, clause: &ast::MergeClause, store: usize, scope: &Scope) -> Result<Clause> {
        let mut actions = Vec::new();
        for (action, guard) in &clause.actions {
            let planned = match action {
                MergeAction::Insert(insert, items) => {
                    // `*` is the trigger, even when the store's row is known too.
                    let mut trigger_only = scope.clone();
                    trigger_only.sources.reverse();
                    let spreads = items.iter().any(|item| matches!(item.value.kind, K::Star(None)));
                    trigger_only.sources.iter_mut().skip(1).for_each(|row| row.implicit = false);
                    let columns = self.columns(items, if spreads { &trigger_only } else { scope })?;
                    let (row, _, insert) = self.row(columns, Some(insert))?;
                    insert.into_iter().map(|insert| Action::Insert(insert, row.clone())).collect()
                }
                _ if clause.matched != Some(true) => refuse!(self.statement.span, "`when not matched` can only insert"),
                MergeAction::Update(assignments) => self.update(store, assignments, scope)?,
                MergeAction::Delete => vec![Action::Delete],
            };
            let guard = self.optional_condition(guard.as_ref(), scope)?;
            actions.extend(planned.into_iter().map(|action| (action, guard.clone())));
        }
        Ok(Clause {
            matched: clause.matched,
            condition: self.optional_condition(clause.condition.as_ref(), scope)?,
            actions,
        })
    }

    fn update(&mut self, store: usize, assignments: &[ast::Assignment], scope: &Scope) -> Result<Vec<Action>> {
        let store = self.catalog.stores[store].clone();
        let aggregates = store.table().map_or(&[][..], |table| &table.aggregates);
        let is_named = |name: &str| {
            let column = store.ty.shape.find(name);
            aggregates.iter().position(|aggregate| Some(aggregate.column) == column)
        };
        // In an assignment a property that both have means the row's.
        let mut scope = Scope { first_wins: true, ..scope.clone() };
        scope.sources.push(Source::tag("initial", Place::stream(2, &store.ty)));
        let (mut resets, mut plain, mut variables) = (Vec::new(), Vec::new(), Vec::new());
        for assignment in assignments {
            let target = assignment.target.to_string();
            if let Some(path) = target.strip_suffix(".reset()").filter(|_| !aggregates.is_empty()) {
                resets.extend(path.rsplit('.').next().and_then(is_named).map_or(0..aggregates.len(), |at| at..at + 1));
            } else if store.ty.shape.find(&target).is_none() && self.catalog.find(Space::Variable, &target).is_some() {
                variables.extend(self.variable_assignments(std::slice::from_ref(assignment), &scope)?);
            } else {
                let planned = self.field_assignment(assignment, &scope)?;
                if is_named(&planned.field.name).is_some() {
                    refuse!(
                        assignment.target.span,
                        "`{target}` is an aggregate, which only `into table` and `reset()` change"
                    );
                }
                plain.push(planned);
            }
        }
        let extra = [
            (!resets.is_empty()).then_some(Action::Reset(resets)),
            (!variables.is_empty()).then_some(Action::Set(variables)),
        ];
        Ok(std::iter::once(Action::Update(plain)).chain(extra.into_iter().flatten()).collect())
    }

    /// An assignment to a field of the scope's first source.
    fn field_assignment(&mut self, assignment: &ast::Assignment, scope: &Scope) -> Result<Assignment> {
        let row = &scope.sources[0];
        let path = if let K::Index(path, _) = &assignment.target.kind { path } else { &assignment.target };
        let is_row = |of: &ast::Expr| {
            of.as_name().and_then(|name| scope.source(&name.text)).is_some_and(|source| std::ptr::eq(source, row))
        };
        let (name, ty) = match (&path.kind, row.place.ty.event()) {
            (K::Name(name), Some(ty)) => (name, ty),
            (K::Member(of, name), Some(ty)) if is_row(of) => (name, ty),
            _ => refuse!(path.span, "expected a column of {}", row.place.ty),
        };
        let Some((field, field_type)) = ty.field(&name.text) else {
            return Err(Problem::new(name.span, format!("`{}` has no column `{name}`", ty.name()))
                .suggest(&name.text, ty.names()));
        };
        let current = Expr::Member(Expr::Stream(0).into(), field.clone());
        Ok(Assignment { field, value: self.assigned(assignment, (current, field_type), scope)? })
    }

    /// The new value of something, of which perhaps only one element is set.
    fn assigned(&mut self, assignment: &ast::Assignment, (current, ty): Typed, scope: &Scope) -> Result<Expr> {
        let target = &assignment.target;
        let Some(written) = &assignment.value else { refuse!(target.span, "expected `=` and a value after this") };
        let (value, what) = (self.bind(written, scope)?, format!("`{target}`"));
        let K::Index(_, at) = &target.kind else { return assign(value, &ty, written.span, &what) };
        let (Some(element), [index]) = (ty.element(), &at[..]) else {
            refuse!(target.span, "this is {ty}, which has no such element")
        };
        let with = Function::new("with element", |args| {
            let place = args[1].as_index();
            Some(Value::list(
                args[0]
                    .as_list()?
                    .iter()
                    .enumerate()
                    .map(|(at, item)| if Some(at) == place { &args[2] } else { item }.clone()),
            ))
        });
        Ok(with.of(vec![current, self.whole_number(index, scope)?, assign(value, element, written.span, &what)?]))
    }

    pub(super) fn variable_assignments(
        &mut self,
        assignments: &[ast::Assignment],
        scope: &Scope,
    ) -> Result<Vec<(usize, Expr)>> {
        let plan = |assignment: &ast::Assignment| {
            let path = if let K::Index(path, _) = &assignment.target.kind { path } else { &assignment.target };
            let (path, field) = if let K::Member(of, field) = &path.kind { (&**of, Some(field)) } else { (path, None) };
            let Some(name) = path.as_name() else { refuse!(path.span, "expected a variable") };
            let id = self.require(Space::Variable, name)?;
            let variable = self.catalog.variables[id].clone();
            self.check_context(variable.context, name)?;
            if variable.constant {
                refuse!(name.span, "`{name}` is a constant");
            }
            let Some(field) = field else {
                return Ok((id, self.assigned(assignment, (Expr::Variable(id), variable.ty.clone()), scope)?));
            };
            let Some((field, ty)) = variable.ty.event().and_then(|ty| ty.field(&field.text)) else {
                refuse!(field.span, "`{name}` has no property `{field}`")
            };
            let value =
                self.assigned(assignment, (Expr::Member(Expr::Variable(id).into(), field.clone()), ty), scope)?;
            let with = Function::new(&format!("with {}", field.name), move |args| {
                let row = args[0].as_row()?;
                Some(row.with(row.shape()?.position(&field)?, args[1].clone()).into())
            });
            Ok((id, with.of(vec![Expr::Variable(id), value])))
        };
        assignments.iter().map(plan).collect()
    }

    fn branch(&mut self, branch: &ast::Branch, trigger: &Scope) -> Result<Branch> {
        let (mut scope, mut contained) = (trigger.clone(), Vec::new());
        let mut parent = Expr::NULL;
        if let (false, Some(source)) = (branch.contained.is_empty(), trigger.sources.first()) {
            let (event, ty) = self.value(&source.place);
            let (steps, ty) =
                self.contained(&branch.contained, Source { place: (Expr::Stream(0), ty).into(), ..source.clone() })?;
            scope = Scope::of([
                Source::new(branch.alias.as_ref(), Place::stream(0, &ty)),
                Source { implicit: false, ..source.clone() },
            ]);
            (contained, parent) = (steps, event);
        }
        let condition = self.optional_condition(branch.condition.as_ref(), &scope)?;
        let columns = self.columns(&branch.items, &scope)?;
        let (row, _, insert) = self.row(columns, Some(&branch.insert))?;
        let Some(insert) = insert else { refuse!(branch.insert.stream.span, "expected a stream to insert into") };
        Ok(Branch { parent, contained, condition, row, insert })
    }

    /// `update istream`.
    pub(super) fn rewrite(&mut self, update: &ast::Update) -> Result<Planned> {
        let target = &update.target;
        let stream = self.require(Space::Stream, &target.store)?;
        let ty = self.catalog.streams[stream].ty.clone();
        self.owner = Owner::Rewrite;
        self.flow.writes.insert(target.store.text.clone());
        let everything = ast::Filter { stream: target.store.clone(), conditions: Vec::new(), contained: Vec::new() };
        self.subscribe(stream, &everything, None, &Scope::default(), Some(0))?;
        if let Some(context) = &self.statement.context {
            refuse!(context.span, "`update istream` cannot be in a context");
        }
        let scope = Scope::of([Source::new(target.alias.as_ref(), Place::stream(0, &ty))]);
        let assignments = update
            .assignments
            .iter()
            .map(|assignment| self.field_assignment(assignment, &scope))
            .collect::<Result<_>>()?;
        Ok((
            Body::Rewrite { condition: self.optional_condition(target.condition.as_ref(), &scope)?, assignments },
            Some(ty),
        ))
    }

    /// `insert into Store select …`, on demand.
    pub(super) fn insert_query(&mut self, select: &ast::Select) -> Result<Planned> {
        self.insert_rows(select.insert.iter().map(|insert| (insert.clone(), select.items.clone())).collect())
    }

    pub(super) fn insert_values(&mut self, insert: &ast::Insert, rows: &[Vec<ast::Expr>]) -> Result<Planned> {
        let store = self.store_named(&insert.stream)?;
        let ty = self.catalog.stores[store].ty.clone();
        let row = |values: &Vec<ast::Expr>| {
            let mut insert = insert.clone();
            if insert.columns.is_empty() {
                insert.columns = ty
                    .names()
                    .take(values.len())
                    .map(|name| Name { text: name.to_owned(), span: insert.stream.span })
                    .collect();
            }
            (insert, values.iter().map(|value| Item { value: value.clone(), alias: None }).collect())
        };
        self.insert_rows(rows.iter().map(row).collect())
    }

    fn insert_rows(&mut self, rows: Vec<(ast::Insert, Vec<Item>)>) -> Result<Planned> {
        let Some((first, _)) = rows.first() else { refuse!(self.statement.span, "there is nothing to insert") };
        let target = Target { store: first.stream.clone(), alias: None, condition: None };
        let actions = rows.into_iter().map(|(insert, items)| (MergeAction::Insert(insert, items), None)).collect();
        self.change(
            None,
            &ast::Action::Merge(target, vec![ast::MergeClause { matched: None, condition: None, actions }]),
        )
    }
}

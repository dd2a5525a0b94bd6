//! Follows the key through one statement of a divided stage. The other files add what each kind of clause needs.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::links::{Links, Node, variables_set};
use super::stages::starts_itself;
use super::terms::{Atom, Equalities, Home, Path, Scope, Term};
use super::{KeyColumns, Stage};
use crate::epl::{Problem, Result};
use crate::expr::{EventType, Expr};
use crate::plan::model::{Body, Insert, InsertTarget, Owner, Plan, Port};

/// Tracing takes time in the square of a statement's filters.
const MAX_FILTERS: usize = 500;

pub(super) struct Tracer<'a> {
    pub links: &'a Links<'a>,
    pub columns: &'a KeyColumns,
    pub number: usize,
    pub stage: Stage,
    /// The statement, or while its context is traced the declaration of that.
    pub plan: &'a Plan,
    /// One for each place at which the statement takes an event or a row.
    pub events: Vec<Event>,
    pub equal: Equalities,
    /// What every expression of the statement can read. Its home is that of the context partition.
    pub base: Scope,
    pub division: BTreeSet<String>,
    pub written: Vec<(Node, BTreeSet<Path>)>,
}

#[derive(Clone)]
pub(super) struct Event {
    pub node: Node,
    pub keys: BTreeSet<Path>,
}

pub(super) struct Traced {
    /// The fields by which its state is divided.
    pub division: String,
    /// What it writes, with the columns that it keeps equal to the key.
    pub written: Vec<(Node, BTreeSet<Path>)>,
}

impl<'a> Tracer<'a> {
    pub fn new(links: &'a Links<'a>, columns: &'a KeyColumns, number: usize, stage: Stage) -> Tracer<'a> {
        let (plan, (events, equal, base, division, written)) = (links.plans[number], Default::default());
        Tracer { links, columns, number, stage, plan, events, equal, base, division, written }
    }

    pub fn run(mut self) -> Result<Traced> {
        let plan = self.plan;
        if plan.ports.len() > MAX_FILTERS {
            let cause =
                format!("in a cluster, a statement reads divided streams through at most {MAX_FILTERS} filters");
            return Err(Problem::new(plan.span, cause).help("split it, or read streams of `@Global insert into …`"));
        }
        if let Some(context) = plan.context {
            self.context(self.links.contexts[context])?;
        }
        if self.base.home != Home::Nowhere {
            self.body(plan)?;
            self.effects(plan)?;
        }
        Ok(Traced { division: Vec::from_iter(self.division).join(" "), written: self.written })
    }

    fn body(&mut self, plan: &'a Plan) -> Result<()> {
        if self.base.home == Home::Everywhere && starts_itself(plan) {
            return Err(self.in_every_engine());
        }
        match &plan.body {
            Body::Select(select) | Body::Columnar(select, _) => self.select(select),
            Body::Trigger(trigger) => self.trigger(trigger),
            Body::Rewrite { condition, assignments } => self.rewrite(condition.as_ref(), assignments),
            Body::Store { id, fill, belongs } => self.store(*id, fill.as_ref(), belongs.as_ref()),
            Body::UniqueIndex { store, key } => self.unique_index(*store, key, "a unique index"),
            Body::Variable { initial, .. } => self.settings([initial]),
            // It sleeps until it has a statement, and it is that statement that is refused.
            Body::Context { .. } => self.context(plan).or(Ok(())),
            Body::Declaration => Ok(()),
        }
    }

    /// What a statement does besides giving rows.
    fn effects(&mut self, plan: &Plan) -> Result<()> {
        for node in self.links.model_inputs(plan) {
            if let Node::Store(store) = node {
                self.reads_whole(store, "a causal model needs all of its rows")?;
            }
        }
        let Some(home) = self.first_home() else { return Ok(()) };
        let is_keyed = self.base.home != Home::Everywhere;
        for variable in variables_set(plan).map(|variable| &self.links.catalog.variables[variable]) {
            if !is_keyed || variable.context.is_none() {
                let cause = format!("this would set `{}` in only the engine of that key", variable.name);
                return Err(self.mixes(
                    home,
                    &cause,
                    Some("keep the value in a table whose primary key is `KEY`"),
                    &[],
                ));
            }
        }
        if plan.drops && (is_keyed || plan.ports.iter().any(|port| port.changes)) {
            return Err(self.mixes(home, "what `@Drop` hides here depends on the events of other keys", None, &[]));
        }
        Ok(())
    }

    /// That of the first stream or store that it reads and that has events.
    pub fn first_home(&self) -> Option<Home> {
        self.events.iter().position(|event| self.has_events(event.node)).map(Home::With)
    }

    pub fn has_events(&self, node: Node) -> bool {
        match node {
            Node::Stream(stream) => self.links.family(stream).any(|node| self.columns.contains_key(&node)),
            _ => self.columns.contains_key(&node),
        }
    }

    pub fn ports(&self, owner: Owner) -> impl Iterator<Item = &'a Port> + use<'a> {
        self.plan.ports.iter().filter(move |port| port.owner == owner)
    }

    /// Any one event of a stream, or row of a store, wherever it is.
    pub fn any_of(&mut self, node: Node) -> (Term, Home) {
        let family = match node {
            Node::Stream(stream) => self.links.family(stream).collect(),
            _ => vec![node],
        };
        let keys = family.iter().filter_map(|node| self.columns.get(node)).cloned().reduce(|a, b| &a & &b);
        let event = self.events.len();
        let home = match node {
            Node::Store(store) if self.links.references.contains(&store) => Home::Everywhere,
            _ if keys.is_none() => Home::Nowhere,
            _ => Home::With(event),
        };
        let keys = keys.unwrap_or_default();
        keys.iter().for_each(|path| self.equal.join(&Atom::Key(event), &Atom::Field(event, path.clone())));
        self.events.push(Event { node, keys });
        (self.type_of(node).map_or(Term::Unknown, |ty| Term::Event(event, Path::new(), ty.clone())), home)
    }

    /// A row of a store as the statement sees it: in a context, just its own partition's.
    pub fn row_of(&mut self, store: usize) -> (Term, Home) {
        let (row, home) = self.any_of(Node::Store(store));
        if self.links.catalog.stores[store].context.is_some() {
            self.put_together(home, self.base.home);
        }
        (row, home)
    }

    /// A key that is now one event's and now another's. In messages it is the first's.
    pub fn stand_in(&mut self, first: usize) -> usize {
        self.events.push(self.events[first].clone());
        self.events.len() - 1
    }

    pub fn put_together(&mut self, a: Home, b: Home) {
        if let (Home::With(a), Home::With(b)) = (a, b) {
            self.equal.join(&Atom::Key(a), &Atom::Key(b));
        }
    }

    fn type_of(&self, node: Node) -> Option<&'a Arc<EventType>> {
        match node {
            Node::Stream(stream) => Some(&self.links.catalog.streams[stream].ty),
            Node::Store(store) => Some(&self.links.catalog.stores[store].ty),
            Node::Variable(_) => None,
        }
    }

    /// Whether all that gets here has one and the same key: a constant, or that of the context partition.
    pub fn has_one_key(&self, home: Home) -> bool {
        let Home::With(event) = home else { return true };
        let key = Atom::Key(event);
        matches!(self.equal.least(&key), Atom::Constant(_))
            || matches!(self.base.home, Home::With(partition) if self.equal.is_key(&key, partition))
    }

    /// Whether events that agree in these values have the same key.
    pub fn separates(&self, home: Home, values: &[Term]) -> bool {
        self.has_one_key(home)
            || matches!(home, Home::With(event) if values.iter().any(|value| self.equal.holds_key(value, event)))
    }

    /// Requires that what is wanted at `home` be there. `by` names what would have to make it so.
    pub fn tie(&mut self, wanted: Home, home: Home, by: &str) -> Result<()> {
        self.note_division(wanted);
        self.note_division(home);
        match (wanted, home) {
            (Home::With(event), Home::With(other)) if self.equal.is_key(&Atom::Key(event), other) => Ok(()),
            (Home::With(event), Home::With(_) | Home::Everywhere) => Err(self.untied(event, home, by)),
            _ => Ok(()),
        }
    }

    /// The fields of a stream with no events count too, so that giving it a source takes no state from its readers.
    pub fn note_division(&mut self, home: Home) {
        let Home::With(event) = home else { return };
        let key = Atom::Key(event);
        let least = self.equal.least(&key);
        let fields = self.equal.fields().filter(|(.., own)| *own == least);
        let name =
            |(event, path, _): (usize, &Path, _)| format!("{}{path:?}", self.links.name(self.events[event].node));
        self.division.extend(fields.map(name));
    }

    pub fn insert(&mut self, insert: &Insert, row: &Term, scope: &Scope) -> Result<()> {
        self.reads(&insert.precedence, &scope.on([row.clone()]))?;
        match insert.target {
            InsertTarget::Stream(_) if self.plan.rekey.is_some() => {}
            InsertTarget::Stream(stream) => self.write(Node::Stream(stream), row, scope.home),
            InsertTarget::Store(store) => self.write(Node::Store(store), row, scope.home),
        }
        Ok(())
    }

    pub fn write(&mut self, node: Node, row: &Term, home: Home) {
        let keys = match (home, self.type_of(node)) {
            (Home::Nowhere, _) => return,
            (Home::With(event), Some(ty)) => self.equal.key_columns(row, ty, event),
            _ => Vec::new(),
        };
        self.written.push((node, keys.into_iter().collect()));
    }

    /// Checks expressions that are evaluated with no event, such as a window's size.
    pub fn settings<'e>(&mut self, exprs: impl IntoIterator<Item = &'e Expr>) -> Result<()> {
        self.reads(exprs, &self.base.clone())
    }
}

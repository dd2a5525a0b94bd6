//! What names mean at one point of a statement, and which parts of each event the statement must therefore keep.

use std::rc::Rc;
use std::sync::Arc;

use super::Planner;
use super::model::Projection;
use crate::epl::ast::Name;
use crate::epl::{Problem, Result};
use crate::expr::{EventType, Expr, Field, Type};

/// An expression and its type.
pub(super) type Typed = (Expr, Type);

/// Something that can be read whole, or asked for one of its properties, which may be much cheaper.
#[derive(Clone)]
pub(super) struct Place {
    expr: Expr,
    pub ty: Type,
    form: Form,
    /// It belongs to the statement around the subquery that is being planned.
    outer: bool,
}

#[derive(Clone)]
enum Form {
    Whole,
    /// A row with a slot for each thing that is asked of it.
    Projected(usize),
    /// An event that is not built unless it is read whole.
    Parts(Rc<[Place]>),
}

/// A projection, while its slots are being discovered.
pub(super) struct Layout {
    pub arriving: Place,
    pub projection: Projection,
    signatures: Vec<String>,
}

impl From<Typed> for Place {
    fn from((expr, ty): Typed) -> Place {
        Place { expr, ty, form: Form::Whole, outer: false }
    }
}

impl Place {
    pub fn arriving(ty: &Arc<EventType>) -> Place {
        (Expr::WholeInput, Type::Event(ty.clone())).into()
    }

    pub fn stream(stream: usize, ty: &Arc<EventType>) -> Place {
        (Expr::Stream(stream), Type::Event(ty.clone())).into()
    }

    pub fn parts(name: &str, parts: Vec<(String, Place)>) -> Place {
        let ty = EventType::new(name, parts.iter().map(|(name, place)| (name.clone(), place.ty.clone())));
        let form = Form::Parts(parts.into_iter().map(|(_, place)| place).collect());
        Place { expr: Expr::NULL, ty: Type::Event(Arc::new(ty)), form, outer: false }
    }

    /// The same kind of row, held by another stream.
    pub fn at(&self, stream: usize) -> Place {
        self.held_in(Expr::Stream(stream), self.ty.clone())
    }

    /// The same kind of row, or a list of them, found by another expression.
    pub fn held_in(&self, expr: Expr, ty: Type) -> Place {
        Place { expr, ty, ..self.clone() }
    }

    pub fn layout(&self) -> Option<usize> {
        if let Form::Projected(layout) = self.form { Some(layout) } else { None }
    }

    /// Its expression, if that gives the whole value as it is.
    pub fn direct(&self) -> Option<&Expr> {
        (matches!(self.form, Form::Whole) && !self.outer).then_some(&self.expr)
    }

    /// How deep its expression is, and how many nodes it has.
    pub fn extent(&self) -> (usize, usize) {
        fn of(expr: &Expr) -> (usize, usize) {
            expr.children()
                .into_iter()
                .map(of)
                .fold((1, 1), |(depth, size), child| (depth.max(child.0 + 1), size + child.1))
        }
        of(&self.expr)
    }

    pub fn stream_index(&self) -> Option<usize> {
        if let (Expr::Stream(stream), false) = (&self.expr, self.outer) { Some(*stream) } else { None }
    }

    pub fn seen_from_subquery(&self) -> Place {
        Place { outer: true, ..self.clone() }
    }

    fn has(&self, property: &str) -> bool {
        self.ty.event().is_some_and(|ty| ty.shape.find(property).is_some())
    }
}

/// A stream, a tag or a row variable.
#[derive(Clone)]
pub(super) struct Source {
    pub name: Option<String>,
    pub place: Place,
    /// Its properties can be named without its own name before them.
    pub implicit: bool,
    /// `prev` can look into its window.
    pub windowed: bool,
}

impl Source {
    pub fn new(name: Option<&Name>, place: Place) -> Source {
        Source { name: name.map(|name| name.text.clone()), place, implicit: true, windowed: false }
    }

    pub fn tag(name: &str, place: Place) -> Source {
        Source { name: Some(name.to_owned()), place, implicit: false, windowed: false }
    }
}

#[derive(Clone, Default)]
pub(super) struct Scope {
    pub sources: Vec<Source>,
    /// A property that several sources have means the first one's.
    pub first_wins: bool,
    /// Lambda parameters and other names that hide all else, innermost last.
    pub names: Vec<(String, Place)>,
    /// The select's columns, which `order by` can name, though not inside an aggregate.
    pub columns: Vec<(String, Place)>,
    pub outer: Option<Rc<Scope>>,
    /// In `define`, the stream of the row being tested, which the values of `prev` follow.
    pub tested_row: Option<usize>,
}

impl Scope {
    pub fn of(sources: impl IntoIterator<Item = Source>) -> Scope {
        Scope { sources: sources.into_iter().collect(), ..Scope::default() }
    }

    pub fn with(&self, names: impl IntoIterator<Item = (String, Place)>) -> Scope {
        let mut scope = self.clone();
        scope.names.extend(names);
        scope
    }

    pub fn named(&self, name: &str, or_column: bool) -> Option<Place> {
        let columns = self.columns.iter().filter(|_| or_column);
        self.names.iter().rev().chain(columns).find(|(known, _)| known == name).map(|(_, place)| place.clone())
    }

    pub fn source(&self, name: &str) -> Option<&Source> {
        let by_type = |source: &&Source| source.implicit && source.place.ty.event().is_some_and(|ty| ty.name() == name);
        self.sources
            .iter()
            .find(|source| source.name.as_deref() == Some(name))
            .or_else(|| self.sources.iter().find(by_type))
    }

    /// The one source that has this property.
    pub fn owner(&self, property: &Name) -> Result<Option<&Source>> {
        let mut owners = self.sources.iter().filter(|source| source.implicit && source.place.has(&property.text));
        let first = owners.next();
        if first.is_some() && !self.first_wins && owners.next().is_some() {
            let stream = first.and_then(|source| source.name.as_deref()).unwrap_or("stream");
            return Err(Problem::new(property.span, format!("more than one stream has a property `{property}`"))
                .help(format!("say which, as in `{stream}.{property}`")));
        }
        Ok(first)
    }

    /// Every name that means something here.
    pub fn known(&self) -> Vec<&str> {
        let implicit =
            self.sources.iter().filter(|source| source.implicit).filter_map(|source| source.place.ty.event());
        let mut known: Vec<&str> = implicit.flat_map(|ty| ty.names()).collect();
        known.extend(self.sources.iter().filter_map(|source| source.name.as_deref()));
        known.extend(self.names.iter().map(|(name, _)| name.as_str()));
        known.extend(self.outer.iter().flat_map(|outer| outer.known()));
        known
    }
}

fn element(of: Expr, at: usize) -> Expr {
    match of {
        Expr::Stream(stream) => Expr::Slot(stream, at),
        of => Expr::Element(of.into(), at),
    }
}

impl Planner<'_> {
    /// A row that keeps whatever is later asked of the arriving event. It is held by stream 0.
    pub(super) fn project(&mut self, arriving: Place) -> Place {
        let place = Place {
            expr: Expr::Stream(0),
            ty: arriving.ty.clone(),
            form: Form::Projected(self.layouts.len()),
            outer: false,
        };
        self.layouts.push(Layout { arriving, projection: Projection::default(), signatures: Vec::new() });
        place
    }

    /// The slot that holds an expression of the arriving event, or of the one so many events before it.
    pub(super) fn slot(&mut self, layout: usize, expr: Expr, back: usize) -> usize {
        let Layout { projection, signatures, .. } = &mut self.layouts[layout];
        let signature = format!("{back} {expr:?}");
        signatures.iter().position(|known| *known == signature).unwrap_or_else(|| {
            projection.priors.extend((back > 0).then_some((signatures.len(), back)));
            projection.slots.push(expr);
            signatures.push(signature);
            signatures.len() - 1
        })
    }

    /// Notes what an expression reads of the arriving event, so that a decoder can skip the rest.
    pub(super) fn note_reads(&mut self, expr: Expr) -> Expr {
        expr.visit(&mut |part| match (part, &mut self.fields_read) {
            (Expr::Input(field), Some(names)) if !names.iter().any(|name| **name == *field.name) => {
                names.push(field.name.to_string())
            }
            (Expr::WholeInput, names) => *names = None,
            _ => {}
        });
        expr
    }

    /// A property that the place's type declares, or if `dynamic` any property.
    pub(super) fn member(&mut self, place: &Place, name: &str, dynamic: bool) -> Option<Place> {
        let inner = match &place.form {
            Form::Parts(parts) => match place.ty.event()?.shape.find(name) {
                Some(at) => parts[at].clone(),
                None => dynamic.then_some((Expr::NULL, Type::Any))?.into(),
            },
            Form::Projected(layout) => {
                let inner = self.member(&self.layouts[*layout].arriving.clone(), name, dynamic)?;
                let kept = self.note_reads(inner.expr.clone());
                let slot = self.slot(*layout, kept, 0);
                Place { expr: element(place.expr.clone(), slot), ..inner }
            }
            Form::Whole => {
                let open = place.ty.event().map_or(matches!(place.ty, Type::Any | Type::Map), |ty| ty.open);
                let declared = place.ty.event().and_then(|ty| ty.field(name));
                let (field, ty) = declared.or_else(|| (open || dynamic).then(|| (Field::dynamic(name), Type::Any)))?;
                match &place.expr {
                    Expr::WholeInput => (Expr::Input(field), ty).into(),
                    of => (Expr::Member(of.clone().into(), field), ty).into(),
                }
            }
        };
        Some(Place { outer: place.outer || inner.outer, ..inner })
    }

    pub(super) fn value(&mut self, place: &Place) -> Typed {
        let expr = match &place.form {
            Form::Whole => self.note_reads(place.expr.clone()),
            Form::Parts(parts) => {
                let shape = place.ty.event().map(|ty| ty.shape.clone());
                Expr::New(shape, parts.iter().map(|part| self.value(part).0).collect())
            }
            Form::Projected(_) if let Some(row) = place.ty.element() => {
                let (item, list) = (self.fresh_local(), place.expr.clone());
                let whole = self.value(&Place { outer: false, ..place.held_in(Expr::Local(item), row.clone()) }).0;
                super::bind::map_list(list, item, whole)
            }
            Form::Projected(layout) => {
                let whole = self.value(&self.layouts[*layout].arriving.clone()).0;
                element(place.expr.clone(), self.slot(*layout, whole, 0))
            }
        };
        (if place.outer { Expr::Outer(expr.into()) } else { expr }, place.ty.clone())
    }

    /// The rows of a list place as they are held, and the place of one of them in a local.
    pub(super) fn list_items(&mut self, list: &Place, local: usize) -> Option<(Expr, Place)> {
        let item = Place { outer: false, ..list.held_in(Expr::Local(local), list.ty.element()?.clone()) };
        Some((if list.outer { Expr::Outer(list.expr.clone().into()) } else { list.expr.clone() }, item))
    }

    /// Every property of an event, by name.
    pub(super) fn members(&mut self, place: &Place) -> Vec<(String, Place)> {
        let names = place.ty.event().map(|ty| ty.shape.fields.clone()).unwrap_or_default();
        names.into_iter().filter_map(|name| self.member(place, &name, false).map(|member| (name, member))).collect()
    }

    /// The first of the four locals that a lambda sees.
    pub(super) fn fresh_local(&mut self) -> usize {
        self.locals += 4;
        self.locals - 4
    }
}

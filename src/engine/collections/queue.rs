//! Events in arrival order, each with an item. Any can be found by its identity; the index for that is only made
//! once an event other than the oldest is asked for.

use serde::{Deserialize, Serialize};

use super::{Chains, Id, List};
use crate::expr::{Row, Tuple, Value};

/// An event, or a combination of events.
pub(in crate::engine) trait Identity {
    fn addresses(&self) -> impl Iterator<Item = usize>;

    fn is(&self, other: &(impl Identity + ?Sized)) -> bool {
        self.addresses().eq(other.addresses())
    }
}

impl Identity for [Value] {
    fn addresses(&self) -> impl Iterator<Item = usize> {
        self.iter().map(|value| value.as_row().map_or(0, Row::address))
    }
}

impl Identity for Value {
    fn addresses(&self) -> impl Iterator<Item = usize> {
        std::slice::from_ref(self).addresses()
    }
}

impl Identity for Tuple {
    fn addresses(&self) -> impl Iterator<Item = usize> {
        self[..].addresses()
    }
}

#[derive(Serialize, Deserialize)]
pub(in crate::engine) struct Queue<T, E = Value> {
    entries: List<(E, T)>,
    #[serde(skip)]
    identities: Option<Box<Chains>>,
}

impl<T, E> Default for Queue<T, E> {
    fn default() -> Self {
        Queue { entries: List::default(), identities: None }
    }
}

impl<T, E: Identity> Queue<T, E> {
    #[inline(always)]
    pub fn push(&mut self, event: E, item: T) -> Id {
        let id = self.entries.push_in_turn((event, item));
        if let Some(index) = &mut self.identities {
            index.insert(id, index.hash(self.entries[id].0.addresses()));
        }
        id
    }

    pub fn find(&mut self, event: &(impl Identity + ?Sized)) -> Option<Id> {
        let first = self.entries.first()?;
        if self.entries[first].0.is(event) {
            return Some(first);
        }
        let index = self.identities.get_or_insert_with(|| {
            let mut index = Chains::default();
            self.entries.iter().for_each(|(id, (event, _))| index.insert(id, index.hash(event.addresses())));
            index.into()
        });
        index.ids(index.hash(event.addresses())).find(|&id| self.entries[id].0.is(event))
    }

    #[inline(always)]
    pub fn take(&mut self, id: Id) -> Option<(E, T)> {
        let entry = self.entries.remove(id)?;
        self.identities.iter_mut().for_each(|index| index.remove(id));
        Some(entry)
    }

    pub fn remove(&mut self, event: &(impl Identity + ?Sized)) -> Option<T> {
        let id = self.find(event)?;
        self.take(id).map(|(_, item)| item)
    }

    #[inline]
    pub fn oldest(&self) -> Option<&(E, T)> {
        self.entries.first().map(|id| &self.entries[id])
    }

    #[inline(always)]
    pub fn pop(&mut self) -> Option<(E, T)> {
        self.take(self.entries.first()?)
    }

    pub fn drain(&mut self) -> impl Iterator<Item = E> {
        std::iter::from_fn(|| self.pop().map(|(event, _)| event))
    }

    pub fn events(&self) -> impl Iterator<Item = &E> {
        self.entries.iter().map(|(_, (event, _))| event)
    }

    pub fn item_mut(&mut self, id: Id) -> &mut T {
        &mut self.entries[id].1
    }
}

/// Reading needs no index, so it goes straight to the list.
impl<T, E> std::ops::Deref for Queue<T, E> {
    type Target = List<(E, T)>;

    fn deref(&self) -> &Self::Target {
        &self.entries
    }
}

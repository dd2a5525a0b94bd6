//! Items in reusable slots, and the circular lists that are threaded through such slots.

use std::collections::VecDeque;
use std::ops::{Index, IndexMut};

use serde::{Deserialize, Serialize};

pub(in crate::engine) type Id = u32;
const NONE: Id = Id::MAX;

#[derive(Serialize, Deserialize)]
pub(in crate::engine) struct Slab<T> {
    slots: Vec<Option<T>>,
    free: VecDeque<Id>,
}

impl<T> Default for Slab<T> {
    fn default() -> Self {
        Slab { slots: Vec::new(), free: VecDeque::new() }
    }
}

impl<T> Slab<T> {
    #[inline]
    pub fn insert(&mut self, item: T) -> Id {
        let free = self.free.pop_back();
        self.fill(free, item)
    }

    #[inline(always)]
    fn fill(&mut self, free: Option<Id>, item: T) -> Id {
        if let Some(id) = free {
            self.slots[id as usize] = Some(item);
            return id;
        }
        if self.slots.capacity() == 0 {
            // Most slabs belong to one key or one partition, and stay tiny.
            self.slots.reserve_exact(1);
        }
        self.slots.push(Some(item));
        self.slots.len() as Id - 1
    }

    #[inline]
    pub fn remove(&mut self, id: Id) -> Option<T> {
        let item = self.slots.get_mut(id as usize)?.take()?;
        self.free.push_back(id);
        Some(item)
    }

    /// Removes an item that is there, without moving it.
    #[inline]
    pub fn discard(&mut self, id: Id) {
        self.slots[id as usize] = None;
        self.free.push_back(id);
    }

    #[inline]
    pub fn get(&self, id: Id) -> Option<&T> {
        self.slots.get(id as usize)?.as_ref()
    }

    #[inline]
    pub fn get_mut(&mut self, id: Id) -> Option<&mut T> {
        self.slots.get_mut(id as usize)?.as_mut()
    }

    #[inline]
    pub fn prefetch(&self, id: Id) {
        self.slots.get(id as usize).into_iter().for_each(super::prefetch::item);
    }

    #[inline]
    pub fn prefetch_linked(&self, link: Link) {
        self.prefetch(link.previous);
        self.prefetch(link.next);
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.slots.len() - self.free.len()
    }

    /// In no particular order.
    pub fn iter(&self) -> impl Iterator<Item = (Id, &T)> {
        self.slots.iter().zip(0..).filter_map(|(slot, id)| Some((id, slot.as_ref()?)))
    }
}

impl<T> Index<Id> for Slab<T> {
    type Output = T;

    #[inline]
    fn index(&self, id: Id) -> &T {
        self.get(id).expect("an id is not used after its item is removed")
    }
}

impl<T> IndexMut<Id> for Slab<T> {
    #[inline]
    fn index_mut(&mut self, id: Id) -> &mut T {
        self.get_mut(id).expect("an id is not used after its item is removed")
    }
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(in crate::engine) struct Link {
    pub previous: Id,
    pub next: Id,
}

/// A circular list, known by its first id. The links are wherever the `link` argument finds them.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(in crate::engine) struct Ring(pub Id);

impl Default for Ring {
    fn default() -> Self {
        Ring(NONE)
    }
}

impl Ring {
    #[inline]
    pub fn first(self) -> Option<Id> {
        (self.0 != NONE).then_some(self.0)
    }

    #[inline]
    pub fn push<S: ?Sized>(&mut self, id: Id, items: &mut S, link: impl Fn(&mut S, Id) -> &mut Link) {
        if self.0 == NONE {
            self.0 = id;
            *link(items, id) = Link { previous: id, next: id };
        } else {
            let last = std::mem::replace(&mut link(items, self.0).previous, id);
            link(items, last).next = id;
            *link(items, id) = Link { previous: last, next: self.0 };
        }
    }

    #[inline]
    pub fn remove<S: ?Sized>(&mut self, id: Id, items: &mut S, link: impl Fn(&mut S, Id) -> &mut Link) {
        let Link { previous, next } = *link(items, id);
        if next == id {
            self.0 = NONE;
            return;
        }
        link(items, previous).next = next;
        link(items, next).previous = previous;
        if self.0 == id {
            self.0 = next;
        }
    }

    #[inline]
    pub fn ids(self, next: impl Fn(Id) -> Id) -> impl Iterator<Item = Id> {
        std::iter::successors(self.first(), move |&id| Some(next(id)).filter(|&next| next != self.0))
    }
}

/// Items in arrival order, any of which can be removed by its id. `push` gives out the id last removed.
#[derive(Serialize, Deserialize)]
pub(in crate::engine) struct List<T> {
    items: Slab<(T, Link)>,
    order: Ring,
}

impl<T> Default for List<T> {
    fn default() -> Self {
        List { items: Slab::default(), order: Ring::default() }
    }
}

impl<T> List<T> {
    #[inline]
    pub fn push(&mut self, item: T) -> Id {
        let id = self.items.insert((item, Link::default()));
        self.order.push(id, &mut self.items, |items, id| &mut items[id].1);
        id
    }

    /// [`List::push`] into the slot that has been free longest. Items that leave in order then lie in order in memory.
    #[inline(always)]
    pub fn push_in_turn(&mut self, item: T) -> Id {
        let free = self.items.free.pop_front();
        let id = self.items.fill(free, (item, Link::default()));
        self.order.push(id, &mut self.items, |items, id| &mut items[id].1);
        id
    }

    #[inline(always)]
    pub fn remove(&mut self, id: Id) -> Option<T> {
        self.items.get(id)?;
        self.order.remove(id, &mut self.items, |items, id| &mut items[id].1);
        self.items.remove(id).map(|(item, _)| item)
    }

    #[inline]
    pub fn prefetch(&self, id: Id) {
        self.items.prefetch(id);
    }

    /// What [`List::push_in_turn`] and the removal of the oldest item read first.
    #[inline]
    pub fn prefetch_front(&self) {
        self.first().into_iter().for_each(|id| self.prefetch(id));
        self.items.free.front().into_iter().for_each(super::prefetch::item);
    }

    #[inline]
    pub fn prefetch_neighbours(&self, id: Id) {
        self.items.get(id).into_iter().for_each(|(_, link)| self.items.prefetch_linked(*link));
    }

    pub fn move_to_back(&mut self, id: Id) {
        self.order.remove(id, &mut self.items, |items, id| &mut items[id].1);
        self.order.push(id, &mut self.items, |items, id| &mut items[id].1);
    }

    #[inline]
    pub fn first(&self) -> Option<Id> {
        self.order.first()
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.items.len()
    }

    pub fn get_mut(&mut self, id: Id) -> Option<&mut T> {
        self.items.get_mut(id).map(|(item, _)| item)
    }

    /// In no particular order.
    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.items.slots.iter_mut().flatten().map(|(item, _)| item)
    }

    pub fn iter(&self) -> impl Iterator<Item = (Id, &T)> {
        self.order.ids(|id| self.items[id].1.next).map(|id| (id, &self[id]))
    }

    pub fn newest_first(&self) -> impl Iterator<Item = &T> {
        let previous = |id| self.items[id].1.previous;
        Ring(self.first().map_or(NONE, previous)).ids(previous).map(|id| &self[id])
    }
}

impl<T> Index<Id> for List<T> {
    type Output = T;

    #[inline]
    fn index(&self, id: Id) -> &T {
        &self.items[id].0
    }
}

impl<T> IndexMut<Id> for List<T> {
    #[inline]
    fn index_mut(&mut self, id: Id) -> &mut T {
        &mut self.items[id].0
    }
}

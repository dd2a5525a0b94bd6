//! A map from keys to items that remembers the order of insertion, and removes in constant time.

use hashbrown::HashTable;
use serde::{Deserialize, Deserializer, Serialize};

use super::prefetch::{self, Ahead, Keys};
use super::{Id, List};
use crate::expr::{Env, Expr, Hasher, Tuple, Value};

#[derive(Serialize)]
#[serde(transparent)]
pub(in crate::engine) struct Keyed<T> {
    entries: List<(Tuple, T)>,
    #[serde(skip)]
    index: HashTable<Id>,
    #[serde(skip)]
    hasher: Hasher,
}

impl<T> Default for Keyed<T> {
    fn default() -> Self {
        Keyed { entries: List::default(), index: HashTable::new(), hasher: Hasher::default() }
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Keyed<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut keyed = Keyed { entries: List::deserialize(deserializer)?, ..Keyed::default() };
        keyed.entries.iter().map(|(id, _)| id).collect::<Vec<_>>().into_iter().for_each(|id| keyed.file(id));
        Ok(keyed)
    }
}

impl<T> Keyed<T> {
    fn file(&mut self, id: Id) {
        let hash = |&id: &Id| self.hasher.of(&self.entries[id].0);
        self.index.insert_unique(hash(&id), id, hash);
    }

    /// [`Keyed::find`] for a key of one value.
    #[inline]
    pub fn find_one(&self, key: &Value) -> Option<Id> {
        self.index.find(self.hasher.of([key]), |&id| matches!(&self.entries[id].0[..], [own] if own == key)).copied()
    }

    /// [`Keyed::find`] for the values of these expressions.
    #[inline]
    pub fn find_by(&self, key: &[Expr], env: &Env<'_>) -> Option<Id> {
        match key {
            [] => self.entries.first(),
            [only] => only.with_value(env, |key| self.find_one(key)),
            _ => self.find(&env.tuple(key)),
        }
    }

    #[inline]
    pub fn find_or_insert_by(&mut self, key: &[Expr], env: &Env<'_>, make: impl FnOnce() -> T) -> Id {
        match key {
            [] | [_] => self.find_by(key, env).unwrap_or_else(|| self.push(env.tuple(key), make())),
            _ => self.find_or_insert(env.tuple(key), make),
        }
    }

    /// Adds an item whose key is new.
    #[inline(never)]
    pub fn push(&mut self, key: Tuple, item: T) -> Id {
        let id = self.entries.push((key, item));
        self.file(id);
        id
    }

    #[inline]
    pub fn prefetch(&self, id: Id) {
        self.entries.prefetch(id);
    }

    #[inline]
    pub fn outgrows_cache(&self) -> bool {
        prefetch::outgrows_cache::<(Tuple, T)>(self.entries.len())
    }

    /// Fetches and gives the items that probably have these keys, unless all are likely to be in the cache.
    #[inline]
    pub fn prefetch_keys(&self, keys: &Keys<'_>) -> Ahead<Id> {
        if !self.outgrows_cache() {
            return Ahead::new();
        }
        let mut slots = Ahead::new();
        keys.each_hash(&self.hasher, |hash| {
            if let Some(slot) = self.index.find(hash, |_| true) {
                prefetch::item(slot);
                slots.push(slot);
            }
        });
        let ids = Ahead::from_iter(slots.into_iter().copied());
        ids.iter().for_each(|&id| self.prefetch(id));
        if keys.fields.len() > Tuple::new().inline_size() {
            ids.iter().for_each(|&id| prefetch::item(&self.key(id)[..]));
        }
        ids
    }

    /// What [`Keyed::move_to_back`] changes.
    #[inline]
    pub fn prefetch_neighbours(&self, id: Id) {
        self.entries.prefetch_neighbours(id);
    }

    pub fn move_to_back(&mut self, id: Id) {
        self.entries.move_to_back(id);
    }

    #[inline]
    pub fn find(&self, key: &[Value]) -> Option<Id> {
        match key {
            [] => self.entries.first(),
            [only] => self.find_one(only),
            _ => self.index.find(self.hasher.of(key), |&id| self.entries[id].0[..] == *key).copied(),
        }
    }

    pub fn get(&self, key: &[Value]) -> Option<&T> {
        self.find(key).map(|id| &self[id])
    }

    #[inline]
    pub fn find_or_insert(&mut self, key: Tuple, make: impl FnOnce() -> T) -> Id {
        self.find(&key).unwrap_or_else(|| self.push(key, make()))
    }

    /// Gives back the item that it replaces, whose place in the order it takes.
    pub fn insert(&mut self, key: Tuple, item: T) -> Option<T> {
        let mut item = Some(item);
        let id = self.find_or_insert(key, || item.take().expect("it is called at most once"));
        item.map(|item| std::mem::replace(&mut self[id], item))
    }

    pub fn remove(&mut self, id: Id) -> Option<T> {
        let (key, item) = self.entries.remove(id)?;
        if let Ok(entry) = self.index.find_entry(self.hasher.of(&key), |&found| found == id) {
            entry.remove();
        }
        Some(item)
    }

    pub fn remove_key(&mut self, key: &[Value]) -> Option<T> {
        self.remove(self.find(key)?)
    }

    /// Removes items from the front for as long as they pass the test.
    pub fn remove_oldest_while(&mut self, test: impl Fn(&T) -> bool) {
        while let Some(id) = self.entries.first().filter(|&id| test(&self[id])) {
            self.remove(id);
        }
    }

    pub fn get_mut(&mut self, id: Id) -> Option<(&Tuple, &mut T)> {
        self.entries.get_mut(id).map(|(key, item)| (&*key, item))
    }

    /// In no particular order.
    pub fn entries_mut(&mut self) -> impl Iterator<Item = (&Tuple, &mut T)> {
        self.entries.values_mut().map(|(key, item)| (&*key, item))
    }

    #[inline]
    pub fn key(&self, id: Id) -> &Tuple {
        &self.entries[id].0
    }

    pub fn ids(&self) -> impl Iterator<Item = Id> {
        self.entries.iter().map(|(id, _)| id)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Tuple, &T)> {
        self.entries.iter().map(|(_, (key, item))| (key, item))
    }
}

impl<T> std::ops::Index<Id> for Keyed<T> {
    type Output = T;

    #[inline]
    fn index(&self, id: Id) -> &T {
        &self.entries[id].1
    }
}

impl<T> std::ops::IndexMut<Id> for Keyed<T> {
    #[inline]
    fn index_mut(&mut self, id: Id) -> &mut T {
        &mut self.entries[id].1
    }
}

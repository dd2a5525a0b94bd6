//! A hash index that holds no keys: it files ids under the hashes of their keys, in arrival order.
//! Keys that collide share a chain, so a reader checks each item that it is given.

use std::hash::Hash;

use hashbrown::HashTable;
use hashbrown::hash_table::Entry;

use super::prefetch::{self, Ahead, Keys};
use super::{Id, Link, Ring};
use crate::expr::{Env, Expr, Hasher};

#[derive(Default)]
pub(in crate::engine) struct Chains {
    hasher: Hasher,
    chains: HashTable<(u32, Ring)>,
    links: Vec<(Link, u32)>,
}

#[inline]
fn spread(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

impl Chains {
    #[inline]
    pub fn hash<T: Hash>(&self, key: impl IntoIterator<Item = T>) -> u32 {
        self.hasher.of(key) as u32
    }

    /// The hash of the values of these expressions.
    #[inline]
    pub fn hash_of<'a>(&self, key: impl Iterator<Item = &'a Expr>, env: &Env<'_>) -> u32 {
        self.hasher.of_each(key, |part, state| part.with_value(env, |value| value.hash(state))) as u32
    }

    #[inline]
    pub fn insert(&mut self, id: Id, hash: u32) {
        if self.links.len() <= id as usize {
            self.links.resize(id as usize + 1, Default::default());
        }
        self.links[id as usize].1 = hash;
        let entry = self.chains.entry(spread(hash), |chain| chain.0 == hash, |chain| spread(chain.0));
        let ring = &mut entry.or_insert((hash, Ring::default())).into_mut().1;
        ring.push(id, &mut self.links, |links, id| &mut links[id as usize].0);
    }

    /// The id must be in the index.
    #[inline]
    pub fn remove(&mut self, id: Id) {
        let hash = self.links[id as usize].1;
        if let Entry::Occupied(mut chain) =
            self.chains.entry(spread(hash), |chain| chain.0 == hash, |chain| spread(chain.0))
        {
            chain.get_mut().1.remove(id, &mut self.links, |links, id| &mut links[id as usize].0);
            if chain.get().1.first().is_none() {
                chain.remove();
            }
        }
    }

    #[inline]
    fn chain(&self, hash: u32) -> Ring {
        self.chains.find(spread(hash), |chain| chain.0 == hash).map_or_else(Ring::default, |chain| chain.1)
    }

    #[inline]
    pub fn ids(&self, hash: u32) -> impl Iterator<Item = Id> {
        self.chain(hash).ids(|id| self.links[id as usize].0.next)
    }

    /// The oldest id that is filed under each key, whose hash was changed by `filed`. Its link is fetched.
    #[inline]
    pub fn prefetch_keys(&self, keys: &Keys<'_>, filed: impl Fn(u32) -> u32) -> Ahead<Id> {
        let mut hashes = Ahead::new();
        keys.each_hash(&self.hasher, |hash| hashes.push(filed(hash as u32)));
        self.prefetch_hashes(&hashes)
    }

    #[inline]
    pub fn prefetch_hashes(&self, hashes: &[u32]) -> Ahead<Id> {
        let ids = Ahead::from_iter(hashes.iter().filter_map(|&hash| self.chain(hash).first()));
        ids.iter().for_each(|&id| prefetch::item(&self.links[id as usize]));
        ids
    }
}

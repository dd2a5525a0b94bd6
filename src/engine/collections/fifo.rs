//! A queue in chunks, whose memory follows its length both ways and which never moves more than one chunk.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use super::prefetch;

const CHUNK: usize = 4096;

#[derive(Serialize, Deserialize)]
pub(in crate::engine) struct Fifo<T> {
    /// It is empty only if all is. A short queue is just this ring.
    head: VecDeque<T>,
    rest: VecDeque<VecDeque<T>>,
}

impl<T> Default for Fifo<T> {
    fn default() -> Self {
        Fifo { head: VecDeque::new(), rest: VecDeque::new() }
    }
}

impl<T> Fifo<T> {
    #[inline]
    pub fn push_back(&mut self, item: T) {
        let last = self.rest.back_mut().unwrap_or(&mut self.head);
        if last.len() < CHUNK {
            return last.push_back(item);
        }
        self.rest.push_back(VecDeque::with_capacity(CHUNK));
        self.push_back(item);
    }

    #[inline]
    pub fn pop_front(&mut self) -> Option<T> {
        let item = self.head.pop_front();
        if self.head.is_empty()
            && let Some(next) = self.rest.pop_front()
        {
            self.head = next;
        }
        item
    }

    #[inline]
    pub fn front(&self) -> Option<&T> {
        self.head.front()
    }

    /// Fetches the oldest item, and the place after the newest.
    #[inline]
    pub fn prefetch_ends(&self) {
        self.head.front().into_iter().for_each(prefetch::item);
        self.head.back().into_iter().for_each(|last| prefetch::line(std::ptr::from_ref(last).addr() + size_of::<T>()));
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.head.len() + self.rest.back().map_or(0, |last| last.len() + (self.rest.len() - 1) * CHUNK)
    }

    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.head.iter().chain(self.rest.iter().flatten())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_acts_as_one_queue_across_chunks() {
        let (mut chunked, mut plain) = (Fifo::default(), VecDeque::new());
        for (pushes, pops) in [(10, 3), (3 * CHUNK, CHUNK + 1), (5, 2 * CHUNK), (CHUNK, 1), (2, 2 * CHUNK)] {
            (0..pushes).for_each(|item| (chunked.push_back(item), plain.push_back(item)).0);
            assert!(chunked.iter().eq(&plain));
            for _ in 0..pops {
                assert_eq!((chunked.len(), chunked.front()), (plain.len(), plain.front()));
                assert_eq!(chunked.pop_front(), plain.pop_front());
            }
        }
    }
}

//! When each running statement next needs the clock. Operators keep their own timers; this holds one alarm for each
//! statement and partition, which may ring early but never late.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::NEVER;
use super::collections::{Id, prefetch};
use super::commons::Partition;

#[derive(Default)]
pub(super) struct Alarms {
    /// At one instant they ring by rank, and then by the age of the partition.
    heap: BinaryHeap<Reverse<(i64, Rank, Partition)>>,
    /// For each statement, its priority, and the alarm that is set for each slot.
    set: Vec<(i32, Vec<(i64, u64)>)>,
}

/// Higher priorities come first, and then earlier statements.
pub(super) type Rank = (Reverse<i32>, usize);

impl Alarms {
    pub fn add_statement(&mut self, priority: i32) {
        self.set.push((priority, Vec::new()));
    }

    #[inline]
    pub fn set(&mut self, statement: usize, partition: Partition, time: i64) {
        if time == NEVER {
            return;
        }
        let (priority, slots) = &mut self.set[statement];
        if slots.len() <= partition.slot as usize {
            slots.resize(partition.slot as usize + 1, (NEVER, 0));
        }
        let alarm = &mut slots[partition.slot as usize];
        if time < alarm.0 || alarm.1 != partition.serial {
            *alarm = (time, partition.serial);
            self.heap.push(Reverse((time, (Reverse(*priority), statement), partition)));
        }
    }

    #[inline]
    pub fn prefetch(&self, statement: usize, slot: Id) {
        self.set[statement].1.get(slot as usize).into_iter().for_each(prefetch::item);
    }

    #[inline]
    pub fn next(&self) -> i64 {
        self.heap.peek().map_or(NEVER, |alarm| alarm.0.0)
    }

    /// The next statement and partition whose alarm is set for this time.
    pub fn ring(&mut self, time: i64) -> Option<(usize, Partition)> {
        while self.next() <= time {
            let Reverse((due, (_, statement), partition)) = self.heap.pop()?;
            let alarm = &mut self.set[statement].1[partition.slot as usize];
            if *alarm == (due, partition.serial) {
                alarm.0 = NEVER;
                return Some((statement, partition));
            }
        }
        None
    }
}

//! Asks the processor for memory that will soon be read. It changes no answer.

use smallvec::SmallVec;

use crate::expr::arrays::Columns;
use crate::expr::{Field, Hasher, Value};

const LINE: usize = 64;
/// How many hits are prepared for at once.
pub(in crate::engine) const AHEAD: usize = 32;

/// Something for each of those hits.
pub(in crate::engine) type Ahead<T> = SmallVec<[T; AHEAD]>;

/// The keys of some rows of a batch.
pub(in crate::engine) struct Keys<'a> {
    pub batch: &'a Columns,
    pub fields: &'a [Field],
    pub rows: &'a [usize],
}

impl Keys<'_> {
    #[inline]
    pub fn each_hash(&self, hasher: &Hasher, mut take: impl FnMut(u64)) {
        let columns = SmallVec::<[_; 4]>::from_iter(self.fields.iter().map(|field| self.batch.column(field)));
        for &row in self.rows {
            take(match columns[..] {
                [only] => hasher.of([&only.get(row)]),
                _ => hasher.of(columns.iter().map(|column| column.get(row))),
            });
        }
    }
}

/// Whether so many items are unlikely to stay in the cache by themselves.
#[inline]
pub(in crate::engine) fn outgrows_cache<T>(count: usize) -> bool {
    count * size_of::<T>() > 1 << 18
}

/// With this, a keyed context of 10,000 partitions was measured at 0.96 M events/s, against 0.66 without.
///
/// The line goes to the second cache. With the first, bursts of hundreds of lines took up to three times as long.
#[inline(always)]
pub(in crate::engine) fn line(address: usize) {
    #[cfg(target_arch = "x86_64")]
    #[expect(unsafe_code)]
    // SAFETY: the call is unsafe only in that it needs SSE, which every x86-64 processor has. A prefetch reads and
    // writes nothing, and does not fault whatever its address.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T1>(std::ptr::without_provenance(address));
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = address;
}

/// The cache lines that an item lies in.
#[inline(always)]
pub(in crate::engine) fn lines<T: ?Sized>(item: &T) -> impl Iterator<Item = usize> + use<T> {
    let start = std::ptr::from_ref(item).addr();
    let end = if size_of_val(item) == 0 { 0 } else { start + size_of_val(item) };
    (start / LINE..end.div_ceil(LINE)).map(|number| number * LINE)
}

#[inline(always)]
pub(in crate::engine) fn item<T: ?Sized>(item: &T) {
    lines(item).for_each(line);
}

/// The start of the row that a value points to, if it does.
#[inline(always)]
pub(in crate::engine) fn row(value: &Value) {
    value.as_row().into_iter().for_each(|row| line(row.address()));
}

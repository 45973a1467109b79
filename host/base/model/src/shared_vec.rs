//! A list whose versions share their storage.

use std::iter::FlatMap;
use std::ops::Index;
use std::slice;
use std::sync::Arc;

/// The items in one chunk. It is near the square root of the most services that a model may have,
/// which minimises what a replacement copies: one chunk, and the list of chunks.
const CHUNK_LEN: usize = 256;

type Chunk<T> = Arc<[Arc<T>]>;

/// A list of shared items. A clone costs O(1), and replacing one item in it costs O(√n).
pub struct SharedVec<T> {
    chunks: Arc<[Chunk<T>]>,
    len: usize,
}

impl<T> SharedVec<T> {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    #[inline]
    pub fn get(&self, position: usize) -> Option<&Arc<T>> {
        self.chunks.get(position / CHUNK_LEN)?.get(position % CHUNK_LEN)
    }

    pub fn iter(&self) -> <&Self as IntoIterator>::IntoIter {
        self.into_iter()
    }

    /// Replaces the item at a position, and returns the old one. It panics if there is none.
    pub fn replace(&mut self, position: usize, item: Arc<T>) -> Arc<T> {
        let chunk = &mut Arc::make_mut(&mut self.chunks)[position / CHUNK_LEN];
        std::mem::replace(&mut Arc::make_mut(chunk)[position % CHUNK_LEN], item)
    }

    /// Returns the positions at which both lists have an item, and not the same one. It skips the
    /// chunks that they share.
    pub fn differing_positions(&self, other: &Self) -> Vec<usize> {
        let mut positions = Vec::new();
        for (index, (ours, theirs)) in self.chunks.iter().zip(&*other.chunks).enumerate() {
            if !Arc::ptr_eq(ours, theirs) {
                let pairs = (index * CHUNK_LEN..).zip(ours.iter().zip(&**theirs));
                let differing = pairs.filter(|(_, (ours, theirs))| !Arc::ptr_eq(ours, theirs));
                positions.extend(differing.map(|(position, _)| position));
            }
        }
        positions
    }
}

impl<T> Clone for SharedVec<T> {
    fn clone(&self) -> Self {
        Self { chunks: Arc::clone(&self.chunks), len: self.len }
    }
}

impl<T> Default for SharedVec<T> {
    fn default() -> Self {
        Self { chunks: Arc::default(), len: 0 }
    }
}

impl<T> Index<usize> for SharedVec<T> {
    type Output = Arc<T>;

    fn index(&self, position: usize) -> &Arc<T> {
        &self.chunks[position / CHUNK_LEN][position % CHUNK_LEN]
    }
}

impl<'a, T> IntoIterator for &'a SharedVec<T> {
    type Item = &'a Arc<T>;
    type IntoIter = FlatMap<
        slice::Iter<'a, Chunk<T>>,
        slice::Iter<'a, Arc<T>>,
        fn(&'a Chunk<T>) -> slice::Iter<'a, Arc<T>>,
    >;

    fn into_iter(self) -> Self::IntoIter {
        self.chunks.iter().flat_map(|chunk| chunk.iter())
    }
}

impl<T> FromIterator<Arc<T>> for SharedVec<T> {
    fn from_iter<I: IntoIterator<Item = Arc<T>>>(items: I) -> Self {
        let items = Vec::from_iter(items);
        Self { chunks: items.chunks(CHUNK_LEN).map(Chunk::from).collect(), len: items.len() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_replacement_leaves_the_earlier_version_as_it_was() {
        let before: SharedVec<usize> = (0..1000).map(Arc::new).collect();
        let mut after = before.clone();
        for position in [0, 256, 999] {
            assert_eq!(*after.replace(position, Arc::new(7)), position);
        }

        assert_eq!(after.differing_positions(&before), [0, 256, 999]);
        assert!(before.iter().map(|item| **item).eq(0..1000));
        assert_eq!((*after[999], after.get(1000)), (7, None));
    }
}

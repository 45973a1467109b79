//! A queue that a peer cannot grow without bound.

use parking_lot::Mutex;

/// Holds up to `CAPACITY` items for a consumer that takes them all at once. It drops the rest.
pub struct BoundedQueue<T, const CAPACITY: usize>(Mutex<Vec<T>>);

impl<T, const CAPACITY: usize> Default for BoundedQueue<T, CAPACITY> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<T, const CAPACITY: usize> BoundedQueue<T, CAPACITY> {
    /// Adds as many of the items as there is room for.
    pub fn extend(&self, items: impl IntoIterator<Item = T>) {
        let mut queue = self.0.lock();
        let room = CAPACITY - queue.len();
        queue.extend(items.into_iter().take(room));
    }

    pub fn take(&self) -> Vec<T> {
        std::mem::take(&mut self.0.lock())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_queue_drops_the_newest() {
        let queue = BoundedQueue::<u8, 3>::default();
        queue.extend([1, 2]);
        queue.extend([3, 4]);
        assert_eq!(queue.take(), [1, 2, 3]);
        assert!(queue.take().is_empty());
    }
}

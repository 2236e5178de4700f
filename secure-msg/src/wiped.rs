use alloc::vec::Vec;
use core::fmt;
use core::ops::{Deref, DerefMut};

/// A frame or an APDU that may hold a secret, and is wiped when it is dropped.
///
/// `Zeroizing<Vec<u8>>` wipes a byte at a time, which for a full TLS record takes as long as its
/// encryption.
#[derive(PartialEq, Eq)]
pub struct Wiped(Vec<u8>);

impl Wiped {
    fn wipe(&mut self) {
        // Bytes that were truncated away are still there.
        self.0.resize(self.0.capacity(), 0);
        zeroize::zeroize_bytes(&mut self.0);
    }
}

impl From<Vec<u8>> for Wiped {
    fn from(bytes: Vec<u8>) -> Self {
        Self(bytes)
    }
}

impl Deref for Wiped {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl DerefMut for Wiped {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.0
    }
}

impl Drop for Wiped {
    fn drop(&mut self) {
        self.wipe();
    }
}

/// Bytes that are added at the back and taken from the front, and of which no copy is left behind.
///
/// A `Vec` keeps what was drained from it, and frees its old allocation unwiped when it grows.
#[derive(Default)]
pub struct WipedQueue {
    /// All before `start` is zero, and the spare capacity holds nothing.
    bytes: Vec<u8>,
    start: usize,
}

impl WipedQueue {
    /// Adds bytes at the back.
    pub fn push(&mut self, more: &[u8]) {
        if more.len() > self.bytes.capacity() - self.bytes.len() {
            self.reallocate(self.len() + more.len().max(self.len()));
        }
        self.bytes.extend_from_slice(more);
    }

    /// Wipes and drops the first `count` bytes, or all if there are fewer.
    pub fn discard(&mut self, count: usize) {
        let end = self.start + count.min(self.len());
        zeroize::zeroize_bytes(&mut self.bytes[self.start..end]);
        self.start = end;
        if self.is_empty() {
            self.bytes.clear();
            self.start = 0;
        }
    }

    /// Wipes and drops all.
    pub fn clear(&mut self) {
        self.discard(self.len());
    }

    fn reallocate(&mut self, capacity: usize) {
        let mut bytes = Vec::with_capacity(capacity);
        bytes.extend_from_slice(self);
        self.clear();
        self.bytes = bytes;
    }
}

impl Deref for WipedQueue {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[self.start..]
    }
}

impl fmt::Debug for WipedQueue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} bytes", self.len())
    }
}

impl Drop for WipedQueue {
    fn drop(&mut self) {
        self.clear();
    }
}

#[test]
fn a_queue_wipes_bytes_as_they_are_taken() {
    let mut queue = WipedQueue::default();
    queue.push(&[1, 2, 3, 4]);
    queue.discard(3);
    assert_eq!(queue.bytes, [0, 0, 0, 4]);
    queue.push(&[5, 6]);
    assert_eq!(*queue, [4, 5, 6]);
    queue.discard(usize::MAX);
    assert!(queue.is_empty());
}

#[test]
fn the_whole_allocation_is_wiped() {
    let mut bytes = alloc::vec![7; 40];
    bytes.truncate(3);
    let mut wiped = Wiped::from(bytes);
    wiped.wipe();
    assert_eq!(*wiped, [0; 40]);
}

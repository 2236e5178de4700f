//! How near the process is to its limit of open files.
//!
//! Unix gives out the lowest number that is free. So if no client is kept under one of the highest numbers,
//! those stay free for the service's own needs, and nothing has to be counted.

/// What is left for clients, once this one has its descriptor.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[cfg_attr(not(unix), expect(dead_code, reason = "only Unix has such a limit"))]
pub(crate) enum Room {
    Plenty,
    /// The next client would find none.
    LastPlace,
    /// This one is in the reserve.
    None,
}

pub(crate) trait Descriptor {
    fn room(&self, reserve: usize) -> Room;
}

#[cfg(unix)]
impl<T: std::os::fd::AsFd> Descriptor for T {
    fn room(&self, reserve: usize) -> Room {
        use std::os::fd::AsRawFd;

        let limit = rlimit::Resource::NOFILE.get_soft().unwrap_or(u64::MAX);
        // With a third of the descriptors for clients, each of those can have two more.
        let first_reserved = limit - (reserve as u64).min(limit / 3 * 2);
        let is_reserved = |number: i32| u64::from(number.unsigned_abs()) >= first_reserved;
        if is_reserved(self.as_fd().as_raw_fd()) {
            return Room::None;
        }
        match self.as_fd().try_clone_to_owned() {
            Ok(next) if !is_reserved(next.as_raw_fd()) => Room::Plenty,
            _ => Room::LastPlace,
        }
    }
}

#[cfg(not(unix))]
impl<T> Descriptor for T {
    fn room(&self, _: usize) -> Room {
        Room::Plenty
    }
}

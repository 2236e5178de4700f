//! A service's Unix socket.

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::Path;

use nix::unistd::Group;
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::net::UnixListener;

use crate::{ErrorKind, Result};

/// The number of the group with this name, wherever the system keeps its groups. A number stands for itself.
///
/// # Errors
///
/// [`Usage`](ErrorKind::Usage) if there is no such group.
pub fn group_number(name: &str) -> Result<u32> {
    let named = Group::from_name(name).ok().flatten().map(|group| group.gid.as_raw());
    named.or(name.parse().ok()).ok_or_else(|| {
        ErrorKind::Usage.with(format!("there is no group {name}; its number does too"))
    })
}

/// Listens for its owner alone, or for `group` too.
///
/// # Errors
///
/// [`Io`](ErrorKind::Io) if the socket cannot be made, or another service has it.
pub fn listen(path: &Path, group: Option<u32>) -> Result<UnixListener> {
    bind(path, group).map_err(|cause| {
        ErrorKind::Io.with(format!("cannot listen on {}: {cause}", path.display()))
    })
}

/// Whoever reaches the socket can use the cards, so it has its rights before it takes connections.
fn bind(path: &Path, group: Option<u32>) -> io::Result<UnixListener> {
    if fs::symlink_metadata(path).is_ok_and(|facts| facts.file_type().is_socket()) {
        match std::os::unix::net::UnixStream::connect(path) {
            Ok(_) => return Err(io::Error::other("another service is running there")),
            Err(_) => fs::remove_file(path)?,
        }
    }
    fs::create_dir_all(path.parent().unwrap_or(path))?;
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.bind(&SockAddr::unix(path)?)?;
    std::os::unix::fs::chown(path, None, group)?;
    fs::set_permissions(path, Permissions::from_mode(if group.is_some() { 0o660 } else { 0o600 }))?;
    socket.listen(128)?;
    socket.set_nonblocking(true)?;
    UnixListener::from_std(socket.into())
}

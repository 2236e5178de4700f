//! A folder with a key for each host, which is followed while hosts are served.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, io, thread};

use tokio::sync::oneshot;

use super::handle::Share;
use crate::files::secrets;
use crate::files::text::bad;
use crate::{Error, ErrorKind, Key, Result, printable};

const READ_INTERVAL: Duration = Duration::from_secs(1);

/// Gives a [`Share`] the key of each file `NAME.key`, and takes it away when the file has gone.
pub struct KeyFolder {
    path: PathBuf,
    share: Share,
    common_key: Option<CommonKey>,
    files: BTreeMap<PathBuf, KeyFile>,
    is_readable: bool,
}

/// The key that all hosts may have.
pub struct CommonKey {
    /// The key.
    pub key: Key,
    /// What the log calls it.
    pub name: &'static str,
}

struct KeyFile {
    stamp: Stamp,
    /// The error is the text that was logged.
    key: Result<Key, String>,
}

/// It differs once a file has been written, replaced, or given other rights.
#[derive(Default, PartialEq, Eq)]
struct Stamp {
    len: u64,
    modified: Option<std::time::SystemTime>,
    /// On Unix: the inode, and the time of its last change, which no copy can set back.
    inode: (u64, i64, i64),
}

impl KeyFolder {
    /// Gives `share` the keys that are there now.
    ///
    /// # Errors
    ///
    /// [`Usage`](ErrorKind::Usage) if the folder cannot be read.
    pub fn open(path: &Path, share: &Share, common_key: Option<CommonKey>) -> Result<Self> {
        let paths = list(path).map_err(|cause| {
            bad(path.display(), format_args!("cannot read this folder of host keys: {cause}"))
        })?;
        let mut folder = Self {
            path: path.into(),
            share: share.clone(),
            common_key,
            files: BTreeMap::new(),
            is_readable: true,
        };
        folder.take_in(paths)?;
        Ok(folder)
    }

    /// Whether no host has a key in it.
    pub fn is_empty(&self) -> bool {
        self.hosts().next().is_none()
    }

    /// The folder may be on a disk that stalls, so it is read on a thread that nothing waits for.
    pub async fn follow(mut self) -> Error {
        let (failure, failed) = oneshot::channel();
        let reading = thread::Builder::new().spawn(move || {
            while !failure.is_closed() {
                thread::sleep(READ_INTERVAL);
                if let Err(error) = self.read_again() {
                    let _ = failure.send(error);
                    return;
                }
            }
        });
        match reading {
            Ok(_) => failed.await.unwrap_or_else(|_| {
                ErrorKind::Io.with("the folder of host keys is no longer followed")
            }),
            Err(cause) => ErrorKind::Io.with(format!("cannot start a thread: {cause}")),
        }
    }

    fn read_again(&mut self) -> Result<()> {
        let listed = list(&self.path);
        let was_readable = std::mem::replace(&mut self.is_readable, listed.is_ok());
        let cause = match listed {
            Ok(paths) => return self.take_in(paths),
            Err(cause) => cause,
        };
        // A lack of descriptors, say, is nobody's wish to revoke the hosts.
        use io::ErrorKind::{NotADirectory, NotFound, PermissionDenied};
        let is_withdrawn = matches!(cause.kind(), NotFound | NotADirectory | PermissionDenied)
            || self.path.is_file();
        if was_readable {
            let effect = if is_withdrawn { "are revoked" } else { "stay as they were" };
            tracing::warn!("cannot read {}, so its keys {effect}: {cause}", self.path.display());
        }
        if is_withdrawn { self.take_in(Vec::new()) } else { Ok(()) }
    }

    fn take_in(&mut self, paths: Vec<PathBuf>) -> Result<()> {
        let before: BTreeMap<_, _> = self.hosts().collect();
        let mut known = std::mem::take(&mut self.files);
        for path in paths {
            let file = KeyFile::read(&path, known.remove(&path));
            self.files.insert(path, file);
        }
        let now: BTreeMap<_, _> = self.hosts().collect();
        if now == before {
            return Ok(());
        }
        self.share.set_host_keys(now.clone())?;
        // Whoever else has a host's key keeps that host in.
        let other_holder = |name: &String, key: &Key| {
            let twin = now.iter().find(|other| other.0 != name && other.1 == key);
            let common = self.common_key.as_ref().filter(|common| common.key == *key);
            common.map(|common| common.name).or(twin.map(|(twin, _)| twin.as_str()))
        };
        for (name, key) in before.iter().filter(|&(name, key)| now.get(name) != Some(key)) {
            match other_holder(name, key) {
                Some(other) => tracing::warn!("host {name} still gets in, with the key of {other}"),
                None => tracing::info!("host {name} is revoked"),
            }
        }
        for (name, key) in now.iter().filter(|&(name, key)| before.get(name) != Some(key)) {
            tracing::info!("host {name} is let in");
            if let Some(other) = other_holder(name, key) {
                tracing::warn!("{name} has the key of {other}, so it cannot be revoked alone");
            }
        }
        Ok(())
    }

    fn hosts(&self) -> impl Iterator<Item = (String, Key)> {
        self.files.iter().filter_map(|(path, file)| {
            Some((printable(path.file_stem()?.as_encoded_bytes()), file.key.clone().ok()?))
        })
    }
}

/// Editors and copying tools keep their own files beside ours, under names that start with a dot.
fn list(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let mut paths = Vec::new();
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        let path = entry.path();
        let is_key = path.extension().is_some_and(|ending| ending.eq_ignore_ascii_case("key"));
        if is_key && !entry.file_name().as_encoded_bytes().starts_with(b".") {
            paths.push(path);
        }
    }
    paths.sort();
    Ok(paths)
}

impl KeyFile {
    /// A file that has failed is tried each time, and its fault is logged once.
    fn read(path: &Path, known: Option<Self>) -> Self {
        let facts = fs::metadata(path);
        let stamp = facts.as_ref().map(Stamp::of).unwrap_or_default();
        let known_fault = match known {
            Some(known) if known.key.is_ok() && known.stamp == stamp => return known,
            known => known.and_then(|known| known.key.err()),
        };
        let key = match facts {
            // Opening a pipe would wait for its writer.
            Ok(facts) if !facts.is_file() => Err(bad(path.display(), "it is not a plain file")),
            _ => secrets::key(path, "a host key", |remark| {
                tracing::warn!("{}", remark.trim_start_matches("warning: "));
            }),
        };
        let key = match key {
            Ok(key) if key == Key::new([0; 16]) => {
                Err(bad(path.display(), "the all-zero key is public: generate a key"))
            }
            key => key,
        };
        let key = key.map_err(|error| error.to_string());
        if let Err(fault) = &key
            && known_fault.as_ref() != Some(fault)
        {
            tracing::warn!("a host is not let in: {fault}");
        }
        Self { stamp, key }
    }
}

impl Stamp {
    fn of(facts: &fs::Metadata) -> Self {
        #[cfg(unix)]
        let inode = {
            use std::os::unix::fs::MetadataExt;
            (facts.ino(), facts.ctime(), facts.ctime_nsec())
        };
        #[cfg(not(unix))]
        let inode = (0, 0, 0);
        Self { len: facts.len(), modified: facts.modified().ok(), inode }
    }
}

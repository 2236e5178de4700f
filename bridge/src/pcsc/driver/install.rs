//! Puts the driver in place, and writes the entry that tells pcscd of a reader.

// An error names the file and the cure.
#![allow(clippy::missing_errors_doc)]

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Component, Path, PathBuf};

use cardbridge_trace::overwriting;

use crate::files::text::bad;
use crate::{ErrorKind, Reader, Result, Slot};

/// pcscd adds the numbers of reader and slot, and takes 128 bytes in all.
const MAX_NAME: usize = 100;
/// pcscd has room for so many, of all its readers together.
pub const MAX_SLOTS: usize = 16;
const ENTRY_PREFIX: &str = "cardbridge-";

/// Slots in a row that pcscd shows as one reader.
pub struct NamedReader {
    /// What programs see.
    pub name: String,
    first_slot: usize,
    /// How many it has.
    pub slots: usize,
}

/// Makes `library` a file with the content `driver`.
pub fn copy_driver(driver: &[u8], library: &Path) -> Result<()> {
    // The first bytes name the system's format of libraries.
    let is_library = |start: &[u8]| start.first_chunk::<4>() == driver.first_chunk();
    overwriting::check(library, "driver", is_library)
        .map_err(|cause| bad(library.display(), cause))?;
    replace(library, driver)
}

/// Writes the entry for `socket` into `folder`, and returns its path. [`for_pcscd`] gives the two paths.
pub fn write_entry(
    folder: &Path,
    readers: &[NamedReader],
    socket: &str,
    library: &str,
) -> Result<PathBuf> {
    let mut text = String::from("# Written by `cardbridge pcsc install`.");
    for NamedReader { name, first_slot, slots } in readers {
        let start = if *first_slot == 0 { String::new() } else { format!("@{first_slot}") };
        text += &format!(
            "\nFRIENDLYNAME \"{name}\"\nDEVICENAME {socket}:{slots}{start}\nLIBPATH {library}\n"
        );
    }
    let entry = entry_for(socket, folder);
    replace(&entry, text.as_bytes())?;
    Ok(entry)
}

/// Tools find a token by words in its reader's name, so each reader behind a `share` keeps its own.
pub async fn named_readers(
    reader: &Reader,
    slots: &[Slot],
    chosen_name: Option<&str>,
) -> Result<Vec<NamedReader>> {
    let product = reader.identity().await?.product;
    let mut readers = Vec::<NamedReader>::new();
    for (number, slot) in slots.iter().enumerate() {
        let name = match chosen_name {
            Some(name) => Some(name.to_owned()),
            None => slot.reader_name().await?.or(product.clone()),
        };
        let name = friendly_name(&name.unwrap_or_default());
        match readers.last_mut() {
            Some(last) if last.name == name => last.slots += 1,
            _ => readers.push(NamedReader { name, first_slot: number, slots: 1 }),
        }
    }
    Ok(readers)
}

/// pcscd takes any bytes between the quotes, but for quotes and line ends.
fn friendly_name(name: &str) -> String {
    let mut kept = String::new();
    for letter in name.chars().filter(|&letter| !letter.is_control() && !"\"'\\".contains(letter)) {
        if kept.len() + letter.len_utf8() > MAX_NAME {
            break;
        }
        kept.push(letter);
    }
    if kept.trim().is_empty() { "cardbridge".into() } else { kept }
}

/// Each socket has one entry, which a second run replaces. A new entry is named after the socket's file,
/// with a number if another has that name.
fn entry_for(socket: &str, folder: &Path) -> PathBuf {
    let is_own = |path: &PathBuf| {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        name.starts_with(ENTRY_PREFIX)
            && socket_of(path).is_some_and(|named| resolved(&named) == resolved(socket))
    };
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    if let Some(own) = entries.map(|entry| entry.path()).filter(is_own).min() {
        return own;
    }
    let stem = Path::new(socket).file_stem().unwrap_or_default().to_string_lossy();
    let mut entry = folder.join(format!("{ENTRY_PREFIX}{stem}"));
    let mut number = 1;
    while entry.symlink_metadata().is_ok() {
        number += 1;
        entry = folder.join(format!("{ENTRY_PREFIX}{stem}-{number}"));
    }
    entry
}

/// A socket may not exist yet, so `..` is taken to undo the folder before it.
fn resolved(socket: &str) -> PathBuf {
    let mut path = PathBuf::new();
    for part in Path::new(socket).components() {
        match part {
            Component::ParentDir => drop(path.pop()),
            part => path.push(part),
        }
        path = path.canonicalize().unwrap_or(path);
    }
    path
}

fn socket_of(entry: &Path) -> Option<String> {
    let text = fs::read_to_string(entry).ok()?;
    let device = text.lines().find_map(|line| line.trim().strip_prefix("DEVICENAME"))?;
    Some(device.trim().rsplit_once(':')?.0.into())
}

/// pcscd does not start if an entry has a path that it cannot read.
pub fn for_pcscd(path: &Path) -> Result<String> {
    let absolute = std::path::absolute(path).map_err(|cause| bad(path.display(), cause))?;
    let is_readable = |text: &&str| {
        text.chars().all(|letter| letter.is_ascii_alphanumeric() || "/-._@".contains(letter))
    };
    let text = absolute.to_str().filter(is_readable);
    text.map(Into::into).ok_or_else(|| {
        bad(absolute.display(), "pcscd takes only letters, digits and / - . _ @ in a path")
    })
}

/// A running pcscd has the old driver mapped, so that file must not be written over.
fn replace(path: &Path, content: &[u8]) -> Result<()> {
    // pcscd passes over a file whose name starts with a dot.
    let draft = path.with_file_name(".cardbridge-new");
    let write = || {
        create_open_folder(path.parent().unwrap_or(path))?;
        fs::write(&draft, content)?;
        fs::set_permissions(&draft, Permissions::from_mode(0o644))?;
        fs::rename(&draft, path)
    };
    write().map_err(|cause| {
        ErrorKind::Io
            .with(format!("cannot write {}: {cause}; this usually needs root", path.display()))
    })
}

/// Whatever the umask, a pcscd that is not root must be able to enter it.
fn create_open_folder(folder: &Path) -> io::Result<()> {
    let missing: Vec<_> = folder.ancestors().take_while(|folder| !folder.exists()).collect();
    fs::create_dir_all(folder)?;
    let mut made = missing.into_iter().filter(|folder| !folder.as_os_str().is_empty());
    made.try_for_each(|folder| fs::set_permissions(folder, Permissions::from_mode(0o755)))
}

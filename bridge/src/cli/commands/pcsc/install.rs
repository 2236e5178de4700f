//! `pcsc install`: puts our pcscd driver in place, and tells pcscd of a reader.

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Component, Path, PathBuf};

use cardbridge::{ErrorKind, Reader, Result, Slot};

use super::driver::SOCKET;
use crate::context::Context;
use crate::io::input::bad;
use crate::io::output::{done, note};

const LIBRARY: &str = "libcardbridge_ifd.so";
/// Where the package has it. An entry names that file itself, so that an upgrade reaches pcscd.
const PACKAGED_LIBRARY: &str = "/usr/lib/cardbridge/libcardbridge_ifd.so";
const LIBRARY_FOLDER: &str = "/usr/local/lib/cardbridge";
/// pcscd adds the numbers of reader and slot, and takes 128 bytes in all.
const MAX_NAME: usize = 100;
/// pcscd has room for so many, of all its readers together.
const MAX_SLOTS: usize = 16;
const ENTRY_PREFIX: &str = "cardbridge-";

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// The socket that `pcsc --socket` will serve
    #[arg(long, value_name = "PATH", default_value = SOCKET)]
    socket: PathBuf,
    /// The built driver [default: libcardbridge_ifd.so beside this program, or else the package's]
    #[arg(long, value_name = "FILE")]
    driver: Option<PathBuf>,
    /// The name that PC/SC programs see [default: each reader's own]
    #[arg(long, value_name = "NAME")]
    name: Option<String>,
    /// Where pcscd reads its entries
    #[arg(long, value_name = "FOLDER", default_value = "/etc/reader.conf.d")]
    config_dir: PathBuf,
    /// Where the driver is copied to, unless it is the package's [default: /usr/local/lib/cardbridge]
    #[arg(long, value_name = "FOLDER")]
    library_dir: Option<PathBuf>,
}

/// Slots in a row that pcscd shows as one reader.
struct NamedReader {
    name: String,
    first_slot: usize,
    slots: usize,
}

pub(super) async fn run(context: &Context, arguments: &Arguments) -> Result<()> {
    let built = arguments.driver.clone().unwrap_or_else(default_driver);
    let is_in_place = built == Path::new(PACKAGED_LIBRARY) && arguments.library_dir.is_none();
    let driver = fs::read(&built).map_err(|cause| {
        bad(
            built.display(),
            format_args!(
                "{cause}; build the driver with `cargo build --release -p cardbridge-ifd`, and \
                 give it with --driver"
            ),
        )
    })?;
    let socket = for_pcscd(&arguments.socket)?;
    let copy = arguments.library_dir.as_deref().unwrap_or(Path::new(LIBRARY_FOLDER)).join(LIBRARY);
    let library = for_pcscd(if is_in_place { &built } else { &copy })?;
    let reader =
        context.open_with(&context.selector()?, context.options()?.reconnect(true)).await?;
    reader.link().check_apdus()?;
    let mut slots = match context.named_slot(&reader).await? {
        Some(slot) => vec![slot],
        None => reader.slots()?,
    };
    if slots.len() > MAX_SLOTS {
        note(format_args!(
            "warning: pcscd takes {MAX_SLOTS} slots, so it gets the first of these {}",
            slots.len()
        ));
        slots.truncate(MAX_SLOTS);
    }
    let readers = named_readers(&reader, &slots, arguments.name.as_deref()).await?;

    let entry = entry_for(&socket, &arguments.config_dir);
    let mut text = String::from("# Written by `cardbridge pcsc install`.");
    let mut summary = Vec::new();
    for NamedReader { name, first_slot, slots } in readers {
        let start = if first_slot == 0 { String::new() } else { format!("@{first_slot}") };
        text += &format!(
            "\nFRIENDLYNAME \"{name}\"\nDEVICENAME {socket}:{slots}{start}\nLIBPATH {library}\n"
        );
        summary.push(format!("\"{name}\", with {slots} slot{}", if slots == 1 { "" } else { "s" }));
    }
    if !is_in_place {
        replace(Path::new(&library), &driver)?;
        done(format_args!("copied the driver to {library}"), context.json)?;
    }
    replace(&entry, text.as_bytes())?;
    done(format_args!("wrote {}: {}", entry.display(), summary.join("; ")), context.json)?;
    note(format_args!(
        "Now restart pcscd, and keep `cardbridge pcsc --socket {socket}` running for this reader. \
         To undo it, delete {}.",
        if is_in_place { "that file" } else { "those two files" }
    ));
    Ok(())
}

fn default_driver() -> PathBuf {
    let beside_us = std::env::current_exe().unwrap_or_default().with_file_name(LIBRARY);
    if !beside_us.exists() && Path::new(PACKAGED_LIBRARY).exists() {
        return PACKAGED_LIBRARY.into();
    }
    beside_us
}

/// Tools find a token by words in its reader's name, so each reader behind a `share` keeps its own.
async fn named_readers(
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
fn for_pcscd(path: &Path) -> Result<String> {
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

//! `pcsc install`: puts our pcscd driver in place, and tells pcscd of a reader.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Component, Path, PathBuf};

use cardbridge::{ErrorKind, Result};

use super::chosen_slots;
use super::driver::SOCKET;
use crate::context::Context;
use crate::io::input::bad;
use crate::io::output::{done, note};

const LIBRARY: &str = "libcardbridge_ifd.so";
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
    /// The built driver [default: libcardbridge_ifd.so beside this program]
    #[arg(long, value_name = "FILE")]
    driver: Option<PathBuf>,
    /// The name that PC/SC programs see [default: the reader's own]
    #[arg(long, value_name = "NAME")]
    name: Option<String>,
    /// Where pcscd reads its entries
    #[arg(long, value_name = "FOLDER", default_value = "/etc/reader.conf.d")]
    config_dir: PathBuf,
    /// Where the driver is copied to
    #[arg(long, value_name = "FOLDER", default_value = "/usr/local/lib/cardbridge")]
    library_dir: PathBuf,
}

pub(super) async fn run(context: &Context, arguments: &Arguments) -> Result<()> {
    let beside_us = || Some(std::env::current_exe().ok()?.with_file_name(LIBRARY));
    let built = arguments.driver.clone().or_else(beside_us).unwrap_or_default();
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
    let library = for_pcscd(&arguments.library_dir.join(LIBRARY))?;
    let reader =
        context.open_with(&context.selector()?, context.options()?.reconnect(true)).await?;
    let mut slots = chosen_slots(context, &reader).await?;
    if slots.len() > MAX_SLOTS {
        note(format_args!(
            "warning: pcscd takes {MAX_SLOTS} slots, so it gets the first of these {}",
            slots.len()
        ));
        slots.truncate(MAX_SLOTS);
    }
    let name =
        arguments.name.clone().or(reader.identity().await?.product).unwrap_or("cardbridge".into());
    let is_safe =
        |letter: &char| (letter.is_ascii_graphic() || *letter == ' ') && !"\"'\\".contains(*letter);
    let name: String = name.chars().filter(is_safe).take(MAX_NAME).collect();

    let entry = entry_for(&socket, &arguments.config_dir);
    let text = format!(
        "# Written by `cardbridge pcsc install`.\nFRIENDLYNAME \"{name}\"\nDEVICENAME \
         {socket}:{}\nLIBPATH {library}\n",
        slots.len()
    );
    replace(Path::new(&library), &driver)?;
    done(format_args!("copied the driver to {library}"), context.json)?;
    replace(&entry, text.as_bytes())?;
    let plural = if slots.len() == 1 { "" } else { "s" };
    done(
        format_args!("wrote {}: \"{name}\", with {} slot{plural}", entry.display(), slots.len()),
        context.json,
    )?;
    note(format_args!(
        "Now restart pcscd, and keep `cardbridge pcsc --socket {socket}` running for this reader. \
         To undo it, delete those two files."
    ));
    Ok(())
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
        fs::create_dir_all(path.parent().unwrap_or(path))?;
        fs::write(&draft, content)?;
        fs::set_permissions(&draft, Permissions::from_mode(0o644))?;
        fs::rename(&draft, path)
    };
    write().map_err(|cause| {
        ErrorKind::Io
            .with(format!("cannot write {}: {cause}; this usually needs root", path.display()))
    })
}

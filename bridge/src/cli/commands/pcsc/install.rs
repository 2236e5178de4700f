//! `pcsc install`: puts our pcscd driver in place, and tells pcscd of a reader.

use std::fs;
use std::path::{Path, PathBuf};

use cardbridge::Result;
use cardbridge::driver::install::{self, MAX_SLOTS, NamedReader, for_pcscd, named_readers};
use cardbridge::files::text::bad;

use super::driver::SOCKET;
use crate::context::Context;
use crate::io::output::{done, note};

const LIBRARY: &str = "libcardbridge_ifd.so";
/// Where the package has it. An entry names that file itself, so that an upgrade reaches pcscd.
const PACKAGED_LIBRARY: &str = "/usr/lib/cardbridge/libcardbridge_ifd.so";
const LIBRARY_FOLDER: &str = "/usr/local/lib/cardbridge";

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

    let describe = |NamedReader { name, slots, .. }: &NamedReader| {
        format!("\"{name}\", with {slots} slot{}", if *slots == 1 { "" } else { "s" })
    };
    let summary: Vec<_> = readers.iter().map(describe).collect();
    if !is_in_place {
        install::copy_driver(&driver, Path::new(&library))?;
        done(format_args!("copied the driver to {library}"), context.json)?;
    }
    let entry = install::write_entry(&arguments.config_dir, &readers, &socket, &library)?;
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

//! `key`: makes and changes reader keys.

use std::fmt::Write as _;
use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use cardbridge::{ErrorKind, Key, KeyIndex, Result, Selector, private_file, replace_key};
use secure_msg::hex::Hex;
use zeroize::Zeroizing;

use crate::context::Context;
use crate::io::input::{self, bad};
use crate::io::output::{done, note};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Write a random key to a new file that only its owner can read
    Generate {
        /// The file, which must not exist
        file: PathBuf,
        /// What the key is for
        #[arg(long, value_enum, default_value_t = Kind::Reader)]
        kind: Kind,
    },
    /// Replace one of the reader's keys. The key given with --key-file must be the admin key
    Change {
        /// The key to replace
        which: Which,
        /// The new key; if there is no such file, a random key is written to it first
        #[arg(long, value_name = "FILE")]
        new_key_file: PathBuf,
    },
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub(crate) enum Kind {
    /// A reader's user or admin key
    Reader,
    /// An SCP03 key set: ENC, MAC and DEK, for AES-128
    Scp03,
    /// An SCP03 batch master key
    Master,
    /// A TLS-SE card's pre-shared key
    Psk,
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub(crate) enum Which {
    User,
    Admin,
}

pub(crate) async fn run(context: &Context, command: &Command) -> Result<()> {
    match command {
        Command::Generate { file, kind } => generate(file, *kind),
        Command::Change { which: Which::User, new_key_file } => {
            change(context, KeyIndex::User, new_key_file).await
        }
        Command::Change { which: Which::Admin, new_key_file } => {
            change(context, KeyIndex::Admin, new_key_file).await
        }
    }
}

/// The text of a key file with fresh keys.
fn random_keys(kind: Kind) -> Result<Zeroizing<String>> {
    let (labels, len): (&[&str], _) = match kind {
        Kind::Reader => (&[""], 16),
        Kind::Scp03 => (&["ENC=", "MAC=", "DEK="], 16),
        Kind::Master | Kind::Psk => (&[""], 32),
    };
    let mut text = Zeroizing::new(String::with_capacity(128));
    let mut key = Zeroizing::new(vec![0; len]);
    for label in labels {
        getrandom::fill(&mut key).map_err(|cause| ErrorKind::Io.with(cause.to_string()))?;
        let _ = writeln!(text, "{label}{}", Hex(&key));
    }
    Ok(text)
}

fn generate(path: &Path, kind: Kind) -> Result<()> {
    let text = random_keys(kind)?;
    let mut file = private_file::create_new(path).map_err(|cause| match cause.kind() {
        io::ErrorKind::AlreadyExists => {
            bad(path.display(), "it exists, and a key is never overwritten")
        }
        _ => bad(path.display(), format_args!("cannot be made: {cause}")),
    })?;

    file.write_all(text.as_bytes()).and_then(|()| make_durable(path)).map_err(|cause| {
        let _ = std::fs::remove_file(path);
        ErrorKind::Io.with(format!("{}: cannot be written: {cause}", path.display()))
    })?;
    note(format_args!("a new key is in {}", path.display()));
    Ok(())
}

/// The file's name must outlive a crash too, so its folder is written out with it.
fn make_durable(path: &Path) -> io::Result<()> {
    OpenOptions::new().read(true).write(cfg!(windows)).open(path)?.sync_all()?;
    match path.canonicalize()?.parent() {
        Some(folder) if cfg!(unix) => File::open(folder)?.sync_all(),
        _ => Ok(()),
    }
}

async fn change(context: &Context, index: KeyIndex, path: &Path) -> Result<()> {
    let selector: Selector = context.selector()?.parse()?;
    let admin_key = context.key()?.or(selector.default_key());
    let admin_key =
        admin_key.ok_or_else(|| ErrorKind::Usage.with("give the admin key with --key-file"))?;
    if path == Path::new("-") || (path.exists() && !path.is_file()) {
        return Err(bad(
            path.display(),
            "the new key must be in a file, so that it cannot be lost",
        ));
    }
    let options = context.options()?.key(admin_key);
    let connector = selector.connector(&options).await?;
    let file = path.display();
    match replace_key(connector, options, index, || stored_key(path)).await {
        Ok(()) => done(
            format!("the {index} key is now the one in {file}, and the reader has proved it"),
            context.json,
        ),
        Err(error) if error.may_have_run() => {
            let flag = if index == KeyIndex::Admin { " --admin" } else { "" };
            Err(error.kind().with(format!(
                "it is not known which {index} key the reader has now: {error}\nKeep both. The \
                 new one holds if this succeeds, and else the old one:\n  cardbridge --reader \
                 {selector} --key-file {file}{flag} info"
            )))
        }
        Err(error) if error.kind() == ErrorKind::KeyRefused => {
            Err(error.kind().with(format!("{error}: give that one with --key-file")))
        }
        Err(error) => Err(error),
    }
}

/// The key in this file, which is made if there is none.
fn stored_key(path: &Path) -> Result<Key> {
    if !path.exists() {
        generate(path, Kind::Reader)?;
    }
    let key = input::secret_file(path, "a reader key", 16)?;
    let key = Key::from_slice(&key).ok_or_else(|| bad(path.display(), "it holds no key"))?;
    make_durable(path)
        .map_err(|cause| bad(path.display(), format_args!("cannot be synced: {cause}")))?;
    Ok(key)
}

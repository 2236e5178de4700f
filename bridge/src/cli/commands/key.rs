//! `key`: makes and changes reader keys.

use std::path::{Path, PathBuf};

use cardbridge::files::new_keys::{Shape, generate, stored_key};
use cardbridge::files::text::bad;
use cardbridge::{ErrorKind, KeyIndex, Result, Selector, replace_key};

use crate::context::Context;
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
        Command::Generate { file, kind } => {
            let shape = match kind {
                Kind::Reader => Shape::One(16),
                Kind::Scp03 => Shape::KeySet,
                Kind::Master | Kind::Psk => Shape::One(32),
            };
            generate(file, shape, note)
        }
        Command::Change { which: Which::User, new_key_file } => {
            change(context, KeyIndex::User, new_key_file).await
        }
        Command::Change { which: Which::Admin, new_key_file } => {
            change(context, KeyIndex::Admin, new_key_file).await
        }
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
    match replace_key(connector, options, index, || stored_key(path, note)).await {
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

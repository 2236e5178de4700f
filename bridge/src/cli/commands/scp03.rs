//! `scp03`: APDUs and key sets inside a secure channel.

use std::path::{Path, PathBuf};

use cardbridge::files::text::{self, bad};
use cardbridge::files::{key_set, secrets};
use cardbridge::scp03::{AesKey, ChannelOptions, KeySet, Label, Level, SecureChannel, read_cplc};
use cardbridge::{Card, ErrorKind, Result};
use secure_msg::hex::Hex;
use secure_msg::scp03::FACTORY_VERSION;
use serde_json::{Value, json};

use super::apdu;
use crate::context::Context;
use crate::io::output::{self, note, say};
use crate::io::values::bytes;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    #[command(flatten)]
    keys: Keys,
    /// The application to select, in hex [default: the issuer security domain]
    #[arg(long, global = true, value_name = "HEX", value_parser = bytes)]
    aid: Option<Box<[u8]>>,
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Args)]
#[command(next_help_heading = "SCP03 options")]
pub(crate) struct Keys {
    /// Open SCP03 with these keys in hex: ENC, MAC and DEK, a line each, or one for all three
    #[arg(long, global = true, value_name = "FILE")]
    keys_file: Option<PathBuf>,
    /// Open SCP03 with the keys that this batch master key of 32 bytes gives the card
    #[arg(long, global = true, value_name = "FILE")]
    master_key_file: Option<PathBuf>,
    /// Open SCP03 with the public factory keys
    #[arg(long, global = true)]
    factory_keys: bool,
    /// The key set's version, in decimal or after 0x [default: the card chooses]
    #[arg(long, global = true, value_name = "N", value_parser = version)]
    kvn: Option<u8>,
    /// The security level: 01, 03, 11, 13 or 33 [default: 33, which ciphers and checks both ways]
    #[arg(long, global = true, value_name = "LEVEL", value_parser = level)]
    level: Option<Level>,
    /// Use MACs of 16 bytes
    #[arg(long, global = true)]
    s16: bool,
    /// Send extended APDUs in place of chains
    #[arg(long, global = true)]
    extended: bool,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Send APDUs inside SCP03, and print a line per response
    Apdu(apdu::Arguments),
    /// Show the card's CPLC, and with keys its key sets and its diversification context
    Info,
    /// Import a key set
    PutKey {
        /// The new set's version
        #[arg(long, value_name = "N", value_parser = version)]
        new_kvn: u8,
        /// The new keys: ENC, MAC and DEK in hex, a line each
        #[arg(long, value_name = "FILE", required_unless_present = "new_master_key_file")]
        new_keys_file: Option<PathBuf>,
        /// Derive the new keys from this batch master key
        #[arg(long, value_name = "FILE", conflicts_with = "new_keys_file")]
        new_master_key_file: Option<PathBuf>,
        /// The version of the set that it replaces
        #[arg(long, value_name = "N", value_parser = version)]
        replace: Option<u8>,
    },
    /// Delete a key set
    DeleteKey {
        /// Its version
        #[arg(value_parser = version)]
        version: u8,
        /// Even if it is the last: a YubiKey then takes the factory keys, and another card maybe none
        #[arg(long)]
        last: bool,
    },
    /// Print the secrets that a batch master key gives one card. It needs no reader
    Diversify {
        /// The card's 10 bytes, as `scp03 info` shows them
        #[arg(long, value_name = "HEX", value_parser = card_context)]
        context: [u8; 10],
    },
}

impl Keys {
    /// `None` if SCP03 was not asked for.
    pub(crate) fn options(&self) -> Result<Option<ChannelOptions>> {
        let options = match (&self.keys_file, &self.master_key_file, self.factory_keys) {
            (None, None, false)
                if self.kvn.is_none() && self.level.is_none() && !self.s16 && !self.extended =>
            {
                return Ok(None);
            }
            (Some(path), None, false) => ChannelOptions::new(key_set(path)?),
            (None, Some(path), false) => ChannelOptions::with_master_key(master_key(path)?),
            (None, None, true) => ChannelOptions::new(KeySet::factory()),
            _ => return Err(one_source()),
        };
        Ok(Some(
            options
                .level(self.level.unwrap_or(Level::FULL))
                .version(self.kvn.unwrap_or(0))
                .long_macs(self.s16)
                .extended(self.extended),
        ))
    }
}

fn one_source() -> cardbridge::Error {
    ErrorKind::Usage.with("SCP03 needs one of --keys-file, --master-key-file and --factory-keys")
}

pub(crate) async fn run(context: &Context, arguments: &Arguments) -> Result<()> {
    let options = match (arguments.keys.options()?, &arguments.aid) {
        (Some(options), Some(aid)) => Ok(options.aid(aid)),
        (options, _) => options.ok_or_else(one_source),
    };
    let open = async || {
        let options = options.clone()?;
        SecureChannel::open(context.claim().await?.connect().await?, &options).await
    };
    let done = |text: String| output::done(text, context.json);
    match &arguments.command {
        Command::Apdu(apdus) => {
            let script = apdus.script()?;
            let options = options.clone()?;
            let claim = context.claim().await?;
            script
                .send(
                    async || SecureChannel::open(claim.reset().await?, &options).await,
                    context.json,
                )
                .await
        }
        Command::Info if options.is_err() => info_without_keys(context).await,
        Command::Info => info(context, open().await?).await,
        Command::PutKey { new_kvn, new_keys_file, new_master_key_file, replace } => {
            let given = new_keys_file.as_deref().map(key_set).transpose()?;
            let master = new_master_key_file.as_deref().map(master_key).transpose()?;
            let mut channel = open().await?;
            let keys =
                given.or(master.map(|master| KeySet::diversified(&master, channel.context())));
            channel.put_key(*new_kvn, &keys.ok_or_else(one_source)?, *replace).await?;
            done(format!("key set {new_kvn} is in, and its check values match"))?;
            tell_of_other_sets(&mut channel, arguments.keys.factory_keys, *new_kvn).await;
            Ok(())
        }
        &Command::DeleteKey { version, last } => {
            open().await?.delete_key(version, last).await?;
            done(format!("key set {version} is deleted"))
        }
        Command::Diversify { context: card_context } => {
            let path = arguments.keys.master_key_file.as_deref();
            diversify(
                context,
                path.ok_or_else(|| ErrorKind::Usage.with("give --master-key-file"))?,
                card_context,
            )
        }
    }
}

/// The new set is in by now, so a failure here is only a warning.
async fn tell_of_other_sets(channel: &mut SecureChannel<Card>, used_factory_keys: bool, new: u8) {
    let versions: Vec<_> = match channel.key_sets().await {
        Ok(sets) => sets.iter().map(|set| set.version).collect(),
        Err(error) => {
            return note(format_args!(
                "warning: the factory keys may still open the card: {error}"
            ));
        }
    };
    note(format_args!(
        "the card's key sets are now: {}",
        versions.iter().map(u8::to_string).collect::<Vec<_>>().join(", ")
    ));
    let factory = if used_factory_keys { channel.version() } else { FACTORY_VERSION };
    if factory != new && versions.contains(&factory) {
        note(format_args!(
            "warning: the card has kept its factory keys, which are public. Prove the new set \
             with `scp03 info --kvn {new}`, and then run `scp03 delete-key {factory} --kvn {new}`."
        ));
    }
}

async fn info_without_keys(context: &Context) -> Result<()> {
    let cplc = Hex(&read_cplc(&mut context.claim().await?.connect().await?).await?).to_string();
    note("For the key sets, give --keys-file, --master-key-file or --factory-keys.");
    if context.json { say(json!({ "cplc": cplc })) } else { say(format_args!("CPLC     {cplc}")) }
}

async fn info(context: &Context, mut channel: SecureChannel<Card>) -> Result<()> {
    let sets = channel.key_sets().await?;
    let card_context = Hex(channel.context()).to_string();
    let cplc = match channel.cplc().await {
        Err(error) if error.kind() == ErrorKind::Card => None,
        cplc => Some(Hex(&cplc?).to_string()),
    };
    if context.json {
        let sets: Value =
            sets.iter().map(|set| json!({ "kvn": set.version, "bits": set.bits })).collect();
        return say(
            json!({ "kvn": channel.version(), "key_sets": sets, "context": card_context, "cplc": cplc }),
        );
    }
    for set in sets {
        let mark = if set.version == channel.version() { ", in use" } else { "" };
        say(format_args!("key set  {}: AES-{}{mark}", set.version, set.bits))?;
    }
    say(format_args!("context  {card_context}\nCPLC     {}", cplc.as_deref().unwrap_or("none")))
}

fn diversify(context: &Context, path: &Path, card_context: &[u8; 10]) -> Result<()> {
    let master = master_key(path)?;
    let labels = [
        ("enc", Label::Enc),
        ("mac", Label::Mac),
        ("dek", Label::Dek),
        ("piv-admin", Label::PivAdmin),
        ("piv-puk", Label::PivPuk),
        ("lock-code", Label::LockCode),
    ];
    let values = labels.map(|(name, label)| match master.diversify(label, card_context) {
        digits if label == Label::PivPuk => (name, cardbridge::printable(&digits)),
        key => (name, Hex(&key).to_string()),
    });
    if context.json {
        return say(values.into_iter().collect::<Value>());
    }
    values.iter().try_for_each(|(name, value)| say(format_args!("{name:<9} {value}")))
}

fn key_set(path: &Path) -> Result<KeySet> {
    key_set::read(path, "--master-key-file")
}

fn master_key(path: &Path) -> Result<AesKey> {
    let bytes = secrets::bytes(path, "a batch master key", 32, note)?;
    AesKey::new(&bytes).ok_or_else(|| bad(text::name(path), "it holds no key"))
}

fn level(text: &str) -> Result<Level, &'static str> {
    u8::from_str_radix(text.trim_start_matches("0x"), 16)
        .ok()
        .and_then(Level::new)
        .ok_or("write 01, 03, 11, 13 or 33")
}

fn version(text: &str) -> Result<u8, &'static str> {
    let parsed = match text.strip_prefix("0x") {
        Some(digits) => u8::from_str_radix(digits, 16),
        None => text.parse(),
    };
    parsed.map_err(|_| "write a number from 0 to 255, or 0x and two hex digits")
}

fn card_context(text: &str) -> Result<[u8; 10], &'static str> {
    bytes(text).ok().and_then(|bytes| bytes[..].try_into().ok()).ok_or("write 10 bytes in hex")
}

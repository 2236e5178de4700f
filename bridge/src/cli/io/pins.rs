//! The options that give a card's PIN, and a new one.

use std::path::PathBuf;

use cardbridge::files::text::Text;
use cardbridge::tls_se::Pin;
use cardbridge::{ErrorKind, Result};

use super::input;

#[derive(clap::Args)]
#[group(id = "pins")]
pub(crate) struct Arguments {
    /// The card's PIN [default: CARDBRIDGE_PIN, else a prompt]
    #[arg(long, value_name = "FILE")]
    pin_file: Option<PathBuf>,
    /// The PINs given are the admin's. Presenting it unblocks the user PIN
    #[arg(long)]
    pub(crate) admin_pin: bool,
    /// Change the PIN to CARDBRIDGE_NEW_PIN, or to one typed twice
    #[arg(long)]
    change_pin: bool,
    /// Change the PIN to the one in this file
    #[arg(long, value_name = "FILE")]
    new_pin_file: Option<PathBuf>,
    /// With the admin PIN, put a forgotten user PIN back to 0000. A new PIN is then the user's
    #[arg(long)]
    pub(crate) reset_user_pin: bool,
}

/// One PIN that is to take another's place.
pub(crate) struct Change {
    pub(crate) old: Pin,
    pub(crate) new: Pin,
    /// `user` or `admin`.
    pub(crate) owner: &'static str,
}

impl Arguments {
    pub(crate) fn changes_pin(&self) -> bool {
        self.change_pin || self.new_pin_file.is_some()
    }

    /// The PIN to present, and the change that is to follow.
    pub(crate) fn read(&self) -> Result<(Pin, Option<Change>)> {
        let is_admin = self.admin_pin || self.reset_user_pin;
        let prompt = if is_admin { "Admin PIN: " } else { "PIN: " };
        let text = input::pin(self.pin_file.as_deref(), "--pin-file", "CARDBRIDGE_PIN", prompt)?;
        let pin = if is_admin { Pin::admin(text.as_bytes()) } else { Pin::user(text.as_bytes()) }?;
        let Some(new) = self.read_new()? else { return Ok((pin, None)) };
        let change = if self.reset_user_pin {
            Change { old: Pin::default_user(), new: Pin::user(new.as_bytes())?, owner: "user" }
        } else if self.admin_pin {
            Change { old: pin.clone(), new: Pin::admin(new.as_bytes())?, owner: "admin" }
        } else {
            Change { old: pin.clone(), new: Pin::user(new.as_bytes())?, owner: "user" }
        };
        Ok((pin, Some(change)))
    }

    /// The new PIN, if the PIN is to change.
    fn read_new(&self) -> Result<Option<Text>> {
        if !self.changes_pin() {
            return Ok(None);
        }
        let file = self.new_pin_file.as_deref();
        let ask = |prompt| input::pin(file, "--new-pin-file", "CARDBRIDGE_NEW_PIN", prompt);
        let pin = ask("New PIN: ")?;
        if file.is_none() && pin != ask("Again: ")? {
            return Err(ErrorKind::Usage.with("the two new PINs differ; nothing was changed"));
        }
        Ok(Some(pin))
    }
}

//! Secrets from a file, the environment or the terminal.

use std::io;
use std::path::Path;

use cardbridge::files::secrets;
use cardbridge::files::text::{Bytes, Text};
use cardbridge::{ErrorKind, Result};
use zeroize::Zeroizing;

use super::output::note;

/// A variable of the environment. An empty one counts as unset.
pub(crate) fn variable(name: &str) -> Option<Text> {
    let value = std::env::var_os(name).filter(|value| !value.is_empty())?;
    Some(value.to_string_lossy().into_owned().into())
}

/// A secret of `len` bytes from a file, or else from a variable of the environment.
pub(crate) fn secret(
    file: Option<&Path>,
    variable_name: &str,
    what: &str,
    len: usize,
) -> Result<Option<Bytes>> {
    match (file, variable(variable_name)) {
        (Some(path), _) => secrets::bytes(path, what, len, note).map(Some),
        (None, Some(text)) => secrets::from_hex(variable_name, &text, what, len).map(Some),
        (None, None) => Ok(None),
    }
}

/// A PIN from a file, a variable of the environment, or the terminal.
pub(crate) fn pin(
    file: Option<&Path>,
    flag: &str,
    variable_name: &str,
    prompt: &str,
) -> Result<Text> {
    if let Some(path) = file {
        return secrets::pin(path);
    }
    if let Some(text) = variable(variable_name) {
        return Ok(text.trim().to_owned().into());
    }
    ask(prompt).ok_or_else(|| {
        ErrorKind::Usage.with(format!("a PIN is needed: give {flag} or {variable_name}"))
    })
}

/// A password from a file, the environment, or the terminal.
pub(crate) fn password(file: Option<&Path>) -> Result<Text> {
    let Some(path) = file else {
        let given = variable("CARDBRIDGE_PASSWORD").or_else(|| ask("Password: "));
        return given.filter(|password| !password.is_empty()).ok_or_else(|| {
            ErrorKind::Usage
                .with("a password is needed: give --password-file or CARDBRIDGE_PASSWORD")
        });
    };
    secrets::password(path)
}

/// A secret that the user types, if there is a terminal.
fn ask(prompt: &str) -> Option<Text> {
    if !io::IsTerminal::is_terminal(&io::stdin()) {
        return None;
    }
    rpassword::prompt_password(prompt).ok().map(Zeroizing::new)
}

//! `smarttp provision`: loads a SmartTP card.

use std::path::{Path, PathBuf};

use cardbridge::files::certificates::certificates;
use cardbridge::files::text;
use cardbridge::smarttp::{Changes, Loader, Login, Visibility};
use cardbridge::{ErrorKind, Result, Selector};
use secure_msg::smarttp::content::CAPACITY;

use crate::context::Context;
use crate::io::{input, output, pins};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// Store a file as a page or an image that any browser may read; it may be given again
    #[arg(long, value_name = "PATH=FILE", value_parser = place)]
    page: Vec<(String, String)>,
    /// The same, behind the PIN
    #[arg(long, value_name = "PATH=FILE", value_parser = place)]
    protected_page: Vec<(String, String)>,
    /// The authorities to trust, in PEM or DER, in place of those that the card had
    #[arg(long, value_name = "FILE")]
    ca: Vec<PathBuf>,
    /// Have the card log in to this https URL when a browser asks for PATH
    #[arg(long, value_name = "PATH=URL", value_parser = place, requires = "user")]
    virtual_file: Option<(String, String)>,
    /// The user's name for that login
    #[arg(long, value_name = "NAME", requires = "virtual_file")]
    user: Option<String>,
    /// The password for it [default: CARDBRIDGE_PASSWORD, else a prompt]
    #[arg(long, value_name = "FILE", requires = "virtual_file")]
    password_file: Option<PathBuf>,
    /// Log in by posting a form with these two fields [default: HTTP Basic]
    #[arg(long, value_name = "USER-FIELD,PASSWORD-FIELD", value_parser = form, requires = "virtual_file")]
    form: Option<(String, String)>,
    /// A further field of that form; it may be given again
    #[arg(long, value_name = "NAME=VALUE", value_parser = field, requires = "form")]
    field: Vec<(String, String)>,
    /// Remove the resource at this path; it may be given again
    #[arg(long, value_name = "PATH")]
    remove: Vec<String>,
    #[command(flatten)]
    pins: pins::Arguments,
}

fn place(text: &str) -> Result<(String, String), &'static str> {
    let pair =
        field(text).ok().filter(|(path, source)| path.starts_with('/') && !source.is_empty());
    pair.ok_or("write the path on the card, =, and its source, as in /photo.png=photo.png")
}

fn field(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) = text.split_once('=').ok_or("write NAME=VALUE")?;
    Ok((name.into(), value.into()))
}

fn form(text: &str) -> Result<(String, String), &'static str> {
    let names =
        text.split_once(',').filter(|(user, password)| !user.is_empty() && !password.is_empty());
    names
        .map(|(user, password)| (user.into(), password.into()))
        .ok_or("write the names of the two fields, as in login,password")
}

pub(crate) async fn run(context: &Context, arguments: &Arguments) -> Result<()> {
    let (changes, done) = changes(arguments)?;
    let pins = &arguments.pins;
    if done.is_empty() && !pins.changes_pin() && !pins.admin_pin && !pins.reset_user_pin {
        return Err(ErrorKind::Usage.with(
            "there is nothing to load: give --page, --protected-page, --ca, --virtual-file, \
             --remove, --change-pin or --reset-user-pin",
        ));
    }
    let (pin, pin_change) = pins.read()?;

    let selector = super::selector(context)?;
    if selector.parse::<Selector>()?.is_simulator() {
        output::note(
            "note: this simulated card ends with the command; one in `cardbridge-sim --card \
             smarttp` lasts",
        );
    }
    let reader = context.open_with(&selector, context.options()?).await?;
    let claim = context.claim_slot(&context.chosen_slot(&reader).await?).await?;
    let card = claim.connect().await?;
    let mut loader = if pins.reset_user_pin {
        let loader = Loader::open_resetting_user_pin(card, &pin).await?;
        output::done("user PIN reset to 0000", context.json)?;
        loader
    } else {
        Loader::open(card, &pin).await?
    };
    if pins.admin_pin {
        output::done("admin PIN accepted", context.json)?;
    }
    if !done.is_empty() {
        loader.apply(&changes).await?;
    }
    done.iter().try_for_each(|line| output::done(line, context.json))?;
    if let Some(change) = &pin_change {
        loader.change_pin(&change.old, &change.new).await?;
        // Scripts compare the value in JSON, so that names no PIN.
        let owner = if context.json { String::new() } else { format!(" for the {}", change.owner) };
        output::done(format!("PIN changed{owner}"), context.json)?;
    }
    Ok(())
}

/// The changes, and a line that tells of each.
fn changes(arguments: &Arguments) -> Result<(Changes, Vec<String>)> {
    let (mut changes, mut done) = (Changes::default(), Vec::new());
    let stored =
        arguments.page.iter().chain(&arguments.protected_page).chain(&arguments.virtual_file);
    let mut paths: Vec<_> = stored.map(|(path, _)| path).collect();
    paths.sort();
    if let Some(twice) = paths.windows(2).find(|pair| pair[0] == pair[1]) {
        return Err(ErrorKind::Usage.with(format!("the path {} is given twice", twice[0])));
    }
    for path in &arguments.remove {
        changes = changes.remove(path)?;
        done.push(format!("{path} removed"));
    }
    for file in &arguments.ca {
        changes = certificates(file, output::note)?
            .iter()
            .try_fold(changes, |changes, der| changes.anchor(der))?;
        done.push(format!("{} trusted", text::name(file)));
    }
    for (pages, visibility) in
        [(&arguments.page, Visibility::Open), (&arguments.protected_page, Visibility::Protected)]
    {
        for (path, file) in pages {
            let content = text::read(Path::new(file), CAPACITY as u64)?;
            let media_type = media_type(path, file, &content);
            changes = changes.page(path, &media_type, &content, visibility)?;
            done.push(format!("{path} stored, as {media_type}"));
        }
    }
    if let (Some((path, url)), Some(user)) = (&arguments.virtual_file, &arguments.user) {
        let password = input::password(arguments.password_file.as_deref())?;
        changes = match &arguments.form {
            Some((user_field, password_field)) => {
                let mut fields =
                    vec![(user_field.as_str(), user.as_str()), (password_field, &password)];
                fields.extend(
                    arguments.field.iter().map(|(name, value)| (name.as_str(), value.as_str())),
                );
                changes.virtual_file(path, url, Login::Form(&fields))?
            }
            None => changes.virtual_file(path, url, Login::Basic(user, &password))?,
        };
        done.push(format!("{path} stored, as a virtual file"));
    }
    Ok((changes, done))
}

/// By the path's extension, or else the file's. Text in another encoding than UTF-8 must name that itself.
fn media_type(path: &str, file: &str, content: &[u8]) -> String {
    let is_utf8 = str::from_utf8(content).is_ok();
    let guess =
        mime_guess::from_path(path).first_raw().or_else(|| mime_guess::from_path(file).first_raw());
    match guess.unwrap_or(if is_utf8 { "text/plain" } else { "application/octet-stream" }) {
        text if text.starts_with("text/") && is_utf8 => format!("{text}; charset=utf-8"),
        other => other.into(),
    }
}

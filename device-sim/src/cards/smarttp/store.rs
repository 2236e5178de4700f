//! What the card keeps without power: its resources and its trust anchors.

use std::collections::BTreeMap;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use secure_msg::smarttp::content::{CAPACITY, tag};
use secure_msg::tlv;
use zeroize::Zeroizing;

use super::url::Url;
use crate::cards::tls_se::certificate::{Credentials, seconds};

const MAX_RESOURCES: usize = 256;
const MAX_PATH: usize = 200;
/// A request with its login must fit one TLS record.
const MAX_LOGIN: usize = 4096;

#[derive(Clone, Default)]
pub(super) struct Store {
    pub(super) resources: BTreeMap<String, Resource>,
    /// In DER.
    pub(super) anchors: Vec<Vec<u8>>,
    /// The Unix time of the last changes. The card's clock is never set before it.
    pub(super) time: u64,
}

#[derive(Clone)]
pub(super) enum Resource {
    Page(Page),
    Virtual(VirtualFile),
}

#[derive(Clone)]
pub(super) struct Page {
    pub(super) media_type: String,
    pub(super) content: Zeroizing<Vec<u8>>,
    pub(super) is_protected: bool,
}

#[derive(Clone)]
pub(super) struct VirtualFile {
    pub(super) url: Url,
    pub(super) login: Login,
    /// The card's anchors when this was stored. The computer sees the PIN, and could otherwise add an
    /// authority of its own, play the server, and be sent the password.
    anchors: Vec<Vec<u8>>,
}

/// A login as it is sent.
#[derive(Clone)]
pub(super) enum Login {
    /// In Base64.
    Basic(Zeroizing<String>),
    /// The body of a POST.
    Form(Zeroizing<String>),
}

type Field<'a> = (u8, &'a [u8]);

impl Store {
    /// Makes all the changes of an object, or none.
    pub(super) fn apply(&mut self, object: &[u8]) -> Result<(), String> {
        let fields = tlv::parse(object).map_err(|cause| cause.to_string())?;
        let fields = fields.into_iter().map(|(tag, value)| (tag.try_into().unwrap_or(0), value));
        let (general, described): (Vec<Field<'_>>, Vec<_>) =
            fields.partition(|(tag, _)| [tag::ANCHOR, tag::TIME].contains(tag));

        let mut changed = self.clone();
        let anchors: Vec<_> = values(&general, tag::ANCHOR).map(<[u8]>::to_vec).collect();
        if !anchors.is_empty() {
            Credentials::client(&anchors, 0)?;
            changed.anchors = anchors;
        }
        for time in values(&general, tag::TIME) {
            changed.time = seconds(time)?;
        }
        let is_detail =
            |(tag, _): &Field<'_>| ![tag::PAGE, tag::VIRTUAL_FILE, tag::REMOVAL].contains(tag);
        for change in described.chunk_by(|_, next| is_detail(next)) {
            let (kind, path) = change[0];
            let details = &change[1..];
            let path = check_path(path)?;
            changed.change(kind, path, details).map_err(|cause| format!("{path}: {cause}"))?;
            changed.check_room()?;
        }
        *self = changed;
        Ok(())
    }

    /// The anchors that a virtual file's server is checked against: those that it knew, and that remain.
    pub(super) fn anchors_for(&self, file: &VirtualFile) -> Vec<Vec<u8>> {
        file.anchors.iter().filter(|anchor| self.anchors.contains(anchor)).cloned().collect()
    }

    fn change(&mut self, kind: u8, path: &str, details: &[Field<'_>]) -> Result<(), String> {
        let resource = match kind {
            tag::REMOVAL => {
                return self
                    .resources
                    .remove(path)
                    .map(drop)
                    .ok_or("the card has no such resource".into());
            }
            tag::PAGE => Resource::Page(page(details)?),
            tag::VIRTUAL_FILE if self.anchors.is_empty() => {
                return Err("a virtual file needs a trust anchor for its server".into());
            }
            tag::VIRTUAL_FILE => {
                let url = Url::parse(text(details, tag::URL)?)?;
                Resource::Virtual(VirtualFile {
                    url,
                    login: login(details)?,
                    anchors: self.anchors.clone(),
                })
            }
            _ => return Err("the changes have an unknown tag".into()),
        };
        self.resources.insert(path.into(), resource);
        Ok(())
    }

    fn check_room(&self) -> Result<(), String> {
        let size = |resource: &Resource| match resource {
            Resource::Page(page) => page.content.len(),
            Resource::Virtual(_) => MAX_LOGIN,
        };
        if self.resources.len() > MAX_RESOURCES
            || self.resources.values().map(size).sum::<usize>() > CAPACITY
        {
            return Err(format!(
                "the card is full, at 1 MiB or {MAX_RESOURCES} resources: remove some first"
            ));
        }
        Ok(())
    }
}

impl Resource {
    pub(super) fn is_protected(&self) -> bool {
        !matches!(self, Self::Page(Page { is_protected: false, .. }))
    }
}

fn values<'a>(fields: &[Field<'a>], wanted: u8) -> impl Iterator<Item = &'a [u8]> {
    fields.iter().filter(move |(tag, _)| *tag == wanted).map(|&(_, value)| value)
}

fn text<'a>(fields: &[Field<'a>], wanted: u8) -> Result<&'a str, String> {
    let value = values(fields, wanted).next().and_then(|value| str::from_utf8(value).ok());
    value.ok_or_else(|| format!("it lacks a text with the tag {wanted:02X}"))
}

/// A browser would change a path with an empty, `.` or `..` part, and so never ask for it.
fn check_path(path: &[u8]) -> Result<&str, String> {
    let is_plain =
        |part: &str| !["", ".", ".."].contains(&part) && !part.contains(char::is_control);
    let is_path = |path: &&str| {
        path.len() <= MAX_PATH
            && path.strip_prefix('/').is_some_and(|rest| rest.split('/').all(is_plain))
    };
    let wrong = || {
        format!(
            "a path is like /name or /folder/name, of up to {MAX_PATH} bytes; / itself is the card's index"
        )
    };
    str::from_utf8(path).ok().filter(is_path).ok_or_else(wrong)
}

fn page(details: &[Field<'_>]) -> Result<Page, String> {
    let media_type = text(details, tag::MEDIA_TYPE)?;
    if media_type.len() > MAX_PATH || !media_type.bytes().all(|byte| matches!(byte, b' '..=b'~')) {
        return Err("a media type is a short line of ASCII".into());
    }
    Ok(Page {
        media_type: media_type.into(),
        content: values(details, tag::CONTENT).collect::<Vec<_>>().concat().into(),
        is_protected: values(details, tag::PROTECTED).next().is_some(),
    })
}

fn login(details: &[Field<'_>]) -> Result<Login, String> {
    let mut form = form_urlencoded::Serializer::new(String::with_capacity(MAX_LOGIN));
    for field in values(details, tag::FORM_FIELD) {
        let pair = str::from_utf8(field).ok().and_then(|field| field.split_once('='));
        let (name, value) = pair.ok_or("a form's field is name=value")?;
        form.append_pair(name, value);
    }
    let form = Zeroizing::new(form.finish());
    let basic =
        values(details, tag::BASIC).next().map(|pair| Zeroizing::new(BASE64_STANDARD.encode(pair)));
    match basic {
        Some(basic) if form.is_empty() && basic.len() <= MAX_LOGIN => Ok(Login::Basic(basic)),
        None if (1..=MAX_LOGIN).contains(&form.len()) => Ok(Login::Form(form)),
        _ => Err(format!("it needs one login, of up to {MAX_LOGIN} bytes")),
    }
}

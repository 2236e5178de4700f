//! Finding PC/SC readers, and giving them instructions with no card.

use std::ffi::{CStr, CString};
use std::time::Duration;

use secure_msg::Protocol;
use secure_msg::direct::{class, control};

use super::codes::Code;
use super::ffi::{Context, Presence, Share};
use super::names::{matching, text};
use super::threads::off_thread;
use crate::text::is_sam_name;
use crate::transport::found::{Found, only_one};
use crate::{ErrorKind, Result, printable};

/// Microsoft's driver and the vendor's own take the first. libccid takes 1.
pub(super) const ESCAPE: u16 = if cfg!(windows) { 3500 } else { 1 };

/// Every reader whose name has `wanted` in it. To find none is an error, unless `wanted` is empty.
pub(crate) async fn list(wanted: &str, limit: Duration) -> Result<Vec<Found>> {
    let wanted = wanted.to_owned();
    let names = off_thread(limit, move || {
        let context = Context::establish()?;
        if wanted.is_empty() {
            context.readers().map_err(Code::into_error)
        } else {
            find(&context, &wanted)
        }
    });
    let describe = |name: &CString| Found {
        selector: format!("pcsc:{}", text(name)),
        name: Some(text(name)),
        serial: None,
        protocols: vec![Protocol::Ccid],
        rssi: None,
        access: Ok(()),
    };
    Ok(names.await?.iter().map(describe).collect())
}

/// Among several readers that match, the only one with a card is taken.
pub(super) fn choose(context: &Context, wanted: &str) -> Result<CString> {
    let mut names = find(context, wanted)?;
    // A SAM is always there, so it would always be the one with a card.
    if names.len() > 1 && !names.iter().all(|name| is_sam(context, name)) {
        names.retain(|name| !is_sam(context, name));
    }
    let has_card = |name: &CString| {
        matches!(context.presence(name), Ok(Presence::There { has_card: true, .. }))
    };
    if names.iter().any(has_card) {
        names.retain(has_card);
    }
    let selectors: Vec<_> = names.iter().map(|name| format!("\"pcsc:{}\"", text(name))).collect();
    Ok(names.swap_remove(only_one("PC/SC", wanted, selectors.iter())?))
}

fn find(context: &Context, wanted: &str) -> Result<Vec<CString>> {
    let all = context.readers().map_err(Code::into_error)?;
    let names = matching(&all, wanted);
    if names.is_empty() {
        let all: Vec<_> = all.iter().map(|name| format!("\"{}\"", text(name))).collect();
        return Err(ErrorKind::NotFound
            .with(format!("no PC/SC reader matches {wanted:?}; there are: [{}]", all.join(", "))));
    }
    Ok(names)
}

/// Another maker's reader could take our instructions for something else.
pub(super) fn is_springcore(reader_name: &str) -> bool {
    ["springcard", "springcore"].iter().any(|maker| reader_name.to_lowercase().contains(maker))
}

/// On Linux a reader's PC/SC name has only the slot's number, so the reader is asked.
fn is_sam(context: &Context, reader: &CStr) -> bool {
    let name = text(reader);
    if is_sam_name(&name) {
        return true;
    }
    if !is_springcore(&name) {
        return false;
    }
    let Ok(handle) = context.connect(reader, Share::Direct) else { return false };
    match handle.control(ESCAPE, &[class::CONTROL, control::SLOT_NAME]).as_deref() {
        Ok([0, slot_name @ ..]) => is_sam_name(&printable(slot_name)),
        _ => false,
    }
}

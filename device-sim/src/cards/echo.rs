//! A card that answers every command with its data field.

use std::mem;

use secure_msg::apdu::{Command, Response, StatusWord};
use secure_msg::atr::Atr;

use super::Card;
use crate::spec::Options;

const GET_RESPONSE: u8 = 0xC0;
const GSM: u8 = 0xA0;

pub(super) struct Echo {
    /// Under T=0 it only announces its answer, and takes GET RESPONSE in this class alone.
    t0_class: Option<u8>,
    unfetched: Vec<u8>,
}

impl Echo {
    pub(super) fn from_options(options: &mut Options<'_>) -> Result<Self, String> {
        let t0_class = match (options.flag("t0")?, options.bytes("class")?.as_deref()) {
            (is_t0, None) => is_t0.then_some(0),
            (true, Some(&[class])) => Some(class),
            _ => return Err("class is one byte in hex, and needs t0".into()),
        };
        Ok(Self { t0_class, unfetched: Vec::new() })
    }
}

impl Card for Echo {
    fn power_on(&mut self) -> Vec<u8> {
        self.unfetched.clear();
        Atr::build(self.t0_class.is_none(), b"echo").expect("the name is short")
    }

    /// As from a DESFire card, the status comes first, and is one byte.
    fn process_native(&mut self, command: &[u8]) -> Vec<u8> {
        [&[0x00], command.get(1..).unwrap_or_default()].concat()
    }

    fn process(&mut self, command: &Command<'_>) -> Response {
        let Some(own_class) = self.t0_class else {
            return Response::new(command.data.to_vec(), StatusWord::OK);
        };
        let len = self.unfetched.len();
        match command.header {
            [class, GET_RESPONSE, ..] if class != own_class => StatusWord(0x6E00).into(),
            [_, GET_RESPONSE, ..] if len == 0 => StatusWord::WRONG_STATE.into(),
            [_, GET_RESPONSE, ..] if command.le != Some(len) => {
                StatusWord::new(0x6C, len as u8).into()
            }
            [_, GET_RESPONSE, ..] => Response::new(mem::take(&mut self.unfetched), StatusWord::OK),
            _ if command.data.len() > 255 => StatusWord::WRONG_LENGTH.into(),
            _ => {
                self.unfetched = command.data.into();
                match command.data.len() as u8 {
                    0 => StatusWord::OK.into(),
                    len => StatusWord::new(if own_class == GSM { 0x9F } else { 0x61 }, len).into(),
                }
            }
        }
    }
}

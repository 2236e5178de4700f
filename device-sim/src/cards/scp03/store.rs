//! A security domain's key sets, and what it tells of them.

use std::collections::BTreeMap;

use secure_msg::apdu::{Command, Response, StatusWord};
use secure_msg::scp03::{AesKey, FACTORY_VERSION, KeyForm, KeySet};
use secure_msg::tlv;

use super::make::Make;
use crate::spec::Options;

pub(super) const NOT_FOUND: StatusWord = StatusWord(0x6A88);
const FULL: StatusWord = StatusWord(0x6A84);
const MAX_SETS: usize = 3;
const MAX_FAILURES: u8 = 32;

pub(super) struct Store {
    pub(super) context: [u8; 10],
    /// The part of the CPLC that no other card has.
    serial: [u8; 30],
    /// By version, each with its failures in a row.
    sets: BTreeMap<u8, (KeySet, u8)>,
}

impl Store {
    pub(super) fn from_options(options: &mut Options<'_>) -> Result<Self, String> {
        let context = match options.bytes("context")? {
            Some(bytes) => bytes.try_into().map_err(|_| "context is 10 bytes")?,
            None => [0; 10],
        };
        let mut store = Self { context, serial: crate::random(), sets: BTreeMap::new() };
        if let Some(master) = options.bytes("master")? {
            let master = AesKey::new(&master)
                .filter(|key| key.expose().len() == 32)
                .ok_or("master is 32 bytes")?;
            store.sets.insert(1, (KeySet::diversified(&master, &store.context), 0));
        }
        store.reset_if_empty();
        Ok(store)
    }

    /// Version 0 is the first set.
    pub(super) fn find(&self, version: u8) -> Option<(u8, KeySet)> {
        let (version, (keys, _)) =
            self.sets.iter().find(|(known, _)| version == 0 || **known == version)?;
        Some((*version, keys.clone()))
    }

    pub(super) fn note_success(&mut self, version: u8) {
        self.sets.entry(version).and_modify(|(_, failures)| *failures = 0);
    }

    pub(super) fn note_failure(&mut self, version: u8) {
        self.sets.entry(version).and_modify(|(_, failures)| *failures += 1);
        self.sets.retain(|_, (_, failures)| *failures < MAX_FAILURES);
        self.reset_if_empty();
    }

    pub(super) fn get_data(&self, command: &Command<'_>, make: &Make) -> Response {
        if let Err(status) = make.check_class(command) {
            return status.into();
        }
        let (tag, value) = match command.header[2..] {
            [0x00, 0xE0] => {
                (&[0xE0][..], make.false_list.clone().unwrap_or_else(|| self.list(make)))
            }
            [0x9F, 0x7F] => {
                (&[0x9F, 0x7F][..], [&[0x40, 0x90][..], &self.context, &self.serial].concat())
            }
            _ => return NOT_FOUND.into(),
        };
        // In GlobalPlatform's class the answer has its tag, and in ISO's it has not.
        if command.header[0] & 0x80 == 0 {
            return Response::new(value, StatusWord::OK);
        }
        let mut field = Vec::new();
        let _ = tlv::push(&mut field, 0, &value);
        Response::new([tag, field.get(1..).unwrap_or_default()].concat(), StatusWord::OK)
    }

    fn list(&self, make: &Make) -> Vec<u8> {
        let mut list = Vec::new();
        for (&version, (keys, _)) in &self.sets {
            for (id, key) in (1..).zip(keys.keys()) {
                let len = key.expose().len() as u8;
                if make.has_extended_list {
                    list.extend([0xC0, 10, id, version, 0xFF, 0x88, 0, len, 1, 0xFF, 1, 0]);
                } else {
                    list.extend([0xC0, 4, id, version, 0x88, len]);
                }
            }
        }
        list
    }

    pub(super) fn put(
        &mut self,
        replaced: u8,
        data: &[u8],
        current: &KeySet,
        make: &Make,
    ) -> Response {
        let Ok((version @ 1..=0xFE, keys)) = KeySet::import(data, current) else {
            return StatusWord::WRONG_DATA.into();
        };
        let is_other_form = |form: KeyForm| keys.export_as(form, version, current) != data;
        // Bit `80` of P1 means that more follows, so such a card has no higher versions.
        if make.only_key_form.is_some_and(is_other_form)
            || (make.is_strict && (version | replaced) & 0x80 != 0)
        {
            return StatusWord::WRONG_DATA.into();
        }
        let mut sets = self.sets.clone();
        if replaced != 0 && sets.remove(&replaced).is_none() {
            return NOT_FOUND.into();
        }
        if !make.keeps_factory_keys {
            sets.remove(&FACTORY_VERSION);
        }
        let receipt = keys.receipt(version);
        match sets.insert(version, (keys, 0)) {
            Some(_) => StatusWord::WRONG_DATA.into(),
            None if sets.len() > MAX_SETS => FULL.into(),
            None => {
                self.sets = sets;
                Response::new(receipt, StatusWord::OK)
            }
        }
    }

    pub(super) fn delete(&mut self, data: &[u8], may_be_last: bool) -> StatusWord {
        let Ok(&[(0xD2, &[version])]) = tlv::parse(data).as_deref() else {
            return StatusWord::WRONG_DATA;
        };
        if !self.sets.contains_key(&version) {
            return NOT_FOUND;
        }
        if self.sets.len() == 1 && !may_be_last {
            return StatusWord::WRONG_STATE;
        }
        self.sets.remove(&version);
        self.reset_if_empty();
        StatusWord::OK
    }

    fn reset_if_empty(&mut self) {
        if self.sets.is_empty() {
            self.sets.insert(FACTORY_VERSION, (KeySet::factory(), 0));
        }
    }
}

//! A card's key sets: listing, importing and deleting them.

use secure_msg::apdu::{Command, Response};
use secure_msg::scp03::key_list::{self, KeyInfo};
use secure_msg::scp03::{FACTORY_VERSION, KeyForm, KeySet, instruction};

use super::channel::SecureChannel;
use super::domain::{CPLC, get_data, require_ok};
use crate::card::channel::{ApduChannel, encode};
use crate::{ErrorKind, Remedy, Result, Retry};

const KEY_LIST: u16 = 0x00E0;
/// These versions are set aside for single keys that sign tokens, receipts and load files.
const SINGLE_KEYS: std::ops::RangeInclusive<u8> = 0x70..=0x7F;

/// One of a card's key sets.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct KeySetInfo {
    /// Its version.
    pub version: u8,
    /// The size of its keys.
    pub bits: u16,
}

impl<C: ApduChannel> SecureChannel<C> {
    /// The card's AES key sets.
    ///
    /// # Errors
    ///
    /// [`Card`](crate::ErrorKind::Card) if the card refuses or its list is not understood, or any
    /// error of [`transmit`](crate::ApduChannel::transmit).
    pub async fn key_sets(&mut self) -> Result<Vec<KeySetInfo>> {
        let keys = key_list::parse(&get_data(self, "list its keys", KEY_LIST).await?).map_err(
            |cause| {
                ErrorKind::Card
                    .because("the card's key list is not understood", cause)
                    .with_retry(Retry::Useless)
            },
        )?;
        let has_mac_key = |version| keys.iter().any(|key| (key.id, key.version) == (2, version));
        let as_set = |&KeyInfo { id, version, aes_len, .. }: &KeyInfo| {
            let opens_channel =
                id == 1 && (has_mac_key(version) || !SINGLE_KEYS.contains(&version));
            match aes_len {
                Some(len) if opens_channel => Some(KeySetInfo { version, bits: 8 * len }),
                _ => None,
            }
        };
        Ok(keys.iter().filter_map(as_set).collect())
    }

    /// The card's production life cycle data.
    ///
    /// # Errors
    ///
    /// [`Card`](crate::ErrorKind::Card) if the card gives none, or any error of
    /// [`transmit`](crate::ApduChannel::transmit).
    pub async fn cplc(&mut self) -> Result<Vec<u8>> {
        get_data(self, "give its CPLC", CPLC).await
    }

    /// Imports a set as `version`, in place of the set `replaced` if that is given, and checks the
    /// card's check values. Some cards keep their factory keys beside it: see [`key_sets`](Self::key_sets).
    ///
    /// Cards differ in how they want a key written. If one refuses the first form, and its key list
    /// shows that nothing was stored, the other is tried once.
    ///
    /// # Errors
    ///
    /// [`Card`](crate::ErrorKind::Card) if the card refuses the keys,
    /// [`Integrity`](crate::ErrorKind::Integrity) if its check values are wrong, or any error of
    /// [`transmit`](crate::ApduChannel::transmit).
    pub async fn put_key(
        &mut self,
        version: u8,
        keys: &KeySet,
        replaced: Option<u8>,
    ) -> Result<()> {
        // In P1, `FF` would mean that more follows. A card that lets its factory set be replaced does so
        // when a set is added.
        let replaced = replaced.filter(|&replaced| replaced != FACTORY_VERSION).unwrap_or(0);
        let header = [0x80, instruction::PUT_KEY, replaced, 0x81];
        let [first, second] = [KeyForm::Bare, KeyForm::WithLength]
            .map(|form| keys.export_as(form, version, &self.keys));
        let mut response = self.manage(header, &first).await?;
        let may_be_the_form = first != second
            && matches!(response.status.0, 0x6700 | 0x6982 | 0x6985 | 0x6A80 | 0x9484 | 0x9485);
        if may_be_the_form {
            let is_retry_safe = self.has_stored_nothing(version, replaced).await;
            if is_retry_safe {
                response = self.manage(header, &second).await?;
            }
        }
        if require_ok("take the key set", response)? != keys.receipt(version) {
            let message =
                "the card's check values are not those of the keys sent: keep the old keys too";
            return Err(ErrorKind::Integrity.with(message).after_sending());
        }
        Ok(())
    }

    /// Deletes a set. The last one goes only with `may_be_last`: a YubiKey then takes the factory keys
    /// again, and another card may take none ever. If the key list is not understood, nothing is deleted.
    ///
    /// # Errors
    ///
    /// [`Usage`](crate::ErrorKind::Usage) for the last set without `may_be_last`,
    /// [`Card`](crate::ErrorKind::Card) if the card refuses or its list is not understood, or any
    /// error of [`transmit`](crate::ApduChannel::transmit).
    pub async fn delete_key(&mut self, version: u8, may_be_last: bool) -> Result<()> {
        let sets = self.key_sets().await.map_err(|error| error.context("nothing is deleted"))?;
        if sets.is_empty() {
            return Err(ErrorKind::Card.with(
                "nothing is deleted, as the card's key list shows no set that opens a channel",
            ));
        }
        let is_last = sets.iter().all(|set| set.version == version);
        if is_last && !may_be_last {
            let message = "that is the last key set: without it a YubiKey takes the public \
                           factory keys, and another card may never open again";
            return Err(ErrorKind::Usage.with(message).with_remedy(Remedy::AllowLastKeySet));
        }
        let response = self
            .manage([0x80, instruction::DELETE, 0, is_last.into()], &[0xD2, 1, version])
            .await?;
        require_ok("delete the key set", response).map(drop)
    }

    /// A refusal has no R-MAC, so it proves nothing. A set that replaces itself leaves the list as it
    /// was, but storing it twice does no harm.
    async fn has_stored_nothing(&mut self, version: u8, replaced: u8) -> bool {
        self.key_sets()
            .await
            .is_ok_and(|sets| version == replaced || sets.iter().all(|set| set.version != version))
    }

    /// Without Le, some cards keep their answer back.
    async fn manage(&mut self, header: [u8; 4], data: &[u8]) -> Result<Response> {
        self.exchange(&encode(Command::new(header, data).with_short_le(0))?).await
    }
}

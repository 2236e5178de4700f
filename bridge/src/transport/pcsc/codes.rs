//! PC/SC's error codes.

use std::time::Duration;

use crate::{Error, ErrorKind, Retry};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Code(pub(super) u32);

impl Code {
    pub(super) const UNKNOWN_READER: Self = Self(0x8010_0009);
    pub(super) const TIMEOUT: Self = Self(0x8010_000A);
    pub(super) const SHARING_VIOLATION: Self = Self(0x8010_000B);
    const NO_CARD: Self = Self(0x8010_000C);
    const COMMUNICATION: Self = Self(0x8010_0013);
    pub(super) const READER_UNAVAILABLE: Self = Self(0x8010_0017);
    const NO_SERVICE: Self = Self(0x8010_001D);
    pub(super) const SERVICE_STOPPED: Self = Self(0x8010_001E);
    pub(super) const NO_READERS: Self = Self(0x8010_002E);
    pub(super) const UNPOWERED_CARD: Self = Self(0x8010_0067);
    pub(super) const RESET_CARD: Self = Self(0x8010_0068);
    pub(super) const REMOVED_CARD: Self = Self(0x8010_0069);
    const SECURITY_VIOLATION: Self = Self(0x8010_006A);

    /// Whether the card has lost all that we told it, so that whatever it knows now is another's.
    pub(super) fn is_card_changed(self) -> bool {
        [Self::NO_CARD, Self::RESET_CARD, Self::REMOVED_CARD].contains(&self)
    }

    /// Whether it is about the service or the reader, and not about the card.
    pub(super) fn ends_session(self) -> bool {
        [
            Self::UNKNOWN_READER,
            Self::COMMUNICATION,
            Self::READER_UNAVAILABLE,
            Self::NO_SERVICE,
            Self::SERVICE_STOPPED,
            Self::SECURITY_VIOLATION,
        ]
        .contains(&self)
    }

    pub(super) fn into_error(self) -> Error {
        match self {
            Code::NO_SERVICE | Code::SERVICE_STOPPED | Code::COMMUNICATION => ErrorKind::NotFound
                .with(format!("the PC/SC service is not running: {}", cure::NO_SERVICE)),
            Code::SECURITY_VIOLATION => {
                ErrorKind::Forbidden.with(cure::FORBIDDEN).with_retry(Retry::Useless)
            }
            Code::UNKNOWN_READER | Code::READER_UNAVAILABLE => {
                ErrorKind::Disconnected.with("the PC/SC reader has been unplugged")
            }
            Code(number) => {
                ErrorKind::Disconnected.with(format!("PC/SC failed with the error {number:08X}"))
            }
        }
    }
}

/// The error for a call that has not returned.
pub(super) fn no_answer(limit: Duration) -> Error {
    ErrorKind::Timeout
        .with(format!("the PC/SC service did not answer within {limit:?}: {}", cure::STALLED))
}

#[cfg(not(any(windows, target_vendor = "apple")))]
pub(super) mod cure {
    pub(crate) const NO_LIBRARY: &str =
        "install pcsc-lite, as with `apt install pcscd libpcsclite1`";
    pub(crate) const NO_SERVICE: &str = "start pcscd";
    pub(crate) const STALLED: &str = "restart pcscd";
    pub(crate) const FORBIDDEN: &str =
        "pcscd does not let this user in: see its polkit rules, access_pcsc and access_card";
    pub(crate) const NO_ESCAPE: &str =
        "for libccid, set ifdDriverOptions to 0x0001 in its Info.plist, and restart pcscd";
}

#[cfg(target_vendor = "apple")]
pub(super) mod cure {
    pub(crate) const NO_LIBRARY: &str = "it is part of macOS, so use another kind of reader here";
    pub(crate) const NO_SERVICE: &str = "plug the reader in; an app in a sandbox needs the entitlement com.apple.security.smartcard";
    pub(crate) const STALLED: &str = "unplug the reader, and plug it in again";
    pub(crate) const FORBIDDEN: &str = "macOS does not let this program at smart cards: give it \
        the entitlement com.apple.security.smartcard";
    pub(crate) const NO_ESCAPE: &str =
        "install a CCID driver that has ifdDriverOptions set to 0x0001 in its Info.plist";
}

#[cfg(windows)]
pub(super) mod cure {
    pub(crate) const NO_LIBRARY: &str = "use an edition of Windows that has the Smart Card service";
    pub(crate) const NO_SERVICE: &str =
        "plug a reader in, or start the Smart Card service with `sc start SCardSvr`";
    pub(crate) const STALLED: &str = "restart the Smart Card service, SCardSvr";
    pub(crate) const FORBIDDEN: &str = "Windows does not let this user at smart cards: check the \
        smart card policies, and in a remote session the redirection of smart cards";
    pub(crate) const NO_ESCAPE: &str = "set EscapeCommandEnable to 1 among the reader's device \
        parameters in the registry, and plug the reader in again";
}

#[test]
fn a_refusal_by_polkit_is_not_taken_for_a_mute_card() {
    let refusal = Code(0x8010_006A);
    assert!(refusal.ends_session() && !Code::UNPOWERED_CARD.ends_session());
    assert_eq!(refusal.into_error().kind(), ErrorKind::Forbidden);
}

//! Where the vendor's manual is silent, the other things that a real reader might do.

use std::str::FromStr;
use std::time::Duration;

use secure_msg::direct::Status;

use crate::Error;

/// One reading of something that is not known about real readers. Parse one from its name.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Habit(Kind);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Kind {
    WholeWrites,
    KeepsSession,
    UnknownClass(Status),
    WrongKey(Status),
    Sessions(Sessions),
    PlainCcid,
    AutoPower,
    NoWarmReset,
    Sleeps(Sleep),
    NoTimeExtension,
    RestartsOnOpen(Duration),
    Telnet,
    OneAtATime,
    NativeCommands,
    RestsAfterWrongKey(Duration),
    IgnoresWrongKey,
    StrictStart,
}

/// What happens when a second protocol is to be authenticated.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Sessions {
    #[default]
    Both,
    Last,
    First,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Sleep {
    pub(crate) after: Duration,
    /// Whether any command keeps it awake, and not only one that uses a card.
    pub(crate) heeds_keep_alive: bool,
}

/// It keeps the sum of a time and a habit's from overflowing.
const LONGEST_TIME: Duration = Duration::from_secs(u32::MAX as u64);

const HABITS: [(&str, &str); 19] = [
    ("whole-writes", "on BLE, a write under 512 bytes ends its frame"),
    ("keeps-session", "only a disconnect or a reset ends a sealed session"),
    ("unknown-class=XX", "an unknown class gets this status, and not FA"),
    ("wrong-key=XX", "a wrong key gets this status, and not F6"),
    ("ignores-wrong-key", "a wrong key gets no answer: it hangs up"),
    ("rests-after-wrong-key=SECONDS", "after a wrong key it drops each new host for this long"),
    ("last-session", "authenticating one protocol ends the session of the other"),
    ("first-session", "it authenticates no protocol while the other has a session"),
    ("plain-ccid", "CCID is not sealed on a serial line or a network"),
    ("auto-power", "it powers each new card by itself"),
    ("no-warm-reset", "PowerOn fails for a card that has power"),
    ("sleeps=SECONDS", "on BLE it sleeps when no card is used this long, keep-alives or not"),
    ("dozes=SECONDS", "on BLE it sleeps when no command comes for this long"),
    ("no-time-extension", "it never asks for more time while a card works"),
    ("one-at-a-time", "it announces nothing, and takes one command at a time"),
    ("native-commands", "it passes commands of under 4 bytes to its cards"),
    ("restarts-on-open=SECONDS", "opening its serial port restarts it, and it boots for this long"),
    ("strict-start", "on a network, it starts CCID only if the request ends in 00"),
    ("telnet", "its TCP and network ports are those of a serial server in telnet mode"),
];

impl Habit {
    /// How each habit is written, and what it does.
    pub fn all() -> Vec<(&'static str, &'static str)> {
        HABITS.into()
    }

    fn parse(text: &str) -> Option<Kind> {
        let status =
            |value| u8::from_str_radix(value, 16).ok().filter(|&code| code != 0).map(Status);
        let sleep = |value: &str, heeds_keep_alive| {
            let seconds: u32 = value.parse().ok().filter(|&seconds| seconds > 0)?;
            Some(Sleep { after: Duration::from_secs(seconds.into()), heeds_keep_alive })
        };
        let time = |value: &str| {
            let time = Duration::try_from_secs_f32(value.parse().ok()?).ok()?;
            (time <= LONGEST_TIME).then_some(time)
        };
        Some(match text.split_once('=').unwrap_or((text, "")) {
            ("whole-writes", "") => Kind::WholeWrites,
            ("keeps-session", "") => Kind::KeepsSession,
            ("unknown-class", value) => Kind::UnknownClass(status(value)?),
            ("wrong-key", value) => Kind::WrongKey(status(value)?),
            ("last-session", "") => Kind::Sessions(Sessions::Last),
            ("first-session", "") => Kind::Sessions(Sessions::First),
            ("plain-ccid", "") => Kind::PlainCcid,
            ("auto-power", "") => Kind::AutoPower,
            ("no-warm-reset", "") => Kind::NoWarmReset,
            ("sleeps", value) => Kind::Sleeps(sleep(value, false)?),
            ("dozes", value) => Kind::Sleeps(sleep(value, true)?),
            ("no-time-extension", "") => Kind::NoTimeExtension,
            ("restarts-on-open", value) => Kind::RestartsOnOpen(time(value)?),
            ("rests-after-wrong-key", value) => Kind::RestsAfterWrongKey(time(value)?),
            ("ignores-wrong-key", "") => Kind::IgnoresWrongKey,
            ("one-at-a-time", "") => Kind::OneAtATime,
            ("native-commands", "") => Kind::NativeCommands,
            ("strict-start", "") => Kind::StrictStart,
            ("telnet", "") => Kind::Telnet,
            _ => return None,
        })
    }
}

impl FromStr for Habit {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        Self::parse(text).map(Self).ok_or_else(|| Error::no_such("habit", text, Self::all()))
    }
}

/// All of one reader's habits.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Habits {
    pub(crate) wants_whole_writes: bool,
    pub(crate) keeps_session: bool,
    pub(crate) unknown_class: Option<Status>,
    pub(crate) wrong_key: Option<Status>,
    pub(crate) sessions: Sessions,
    pub(crate) has_plain_ccid: bool,
    pub(crate) powers_cards: bool,
    pub(crate) lacks_warm_reset: bool,
    pub(crate) sleep: Option<Sleep>,
    pub(crate) never_asks_for_time: bool,
    /// How long it boots after each opening of its serial port, if that restarts it.
    #[cfg_attr(not(all(feature = "pty", unix)), allow(dead_code))]
    pub(crate) boot_time: Option<Duration>,
    pub(crate) speaks_telnet: bool,
    pub(crate) takes_one_at_a_time: bool,
    pub(crate) passes_native_commands: bool,
    pub(crate) rest_after_wrong_key: Duration,
    pub(crate) ignores_wrong_key: bool,
    pub(crate) has_strict_start: bool,
}

impl Habits {
    pub(crate) fn new(chosen: &[Habit]) -> Self {
        let mut habits = Self::default();
        for habit in chosen {
            match habit.0 {
                Kind::WholeWrites => habits.wants_whole_writes = true,
                Kind::KeepsSession => habits.keeps_session = true,
                Kind::UnknownClass(status) => habits.unknown_class = Some(status),
                Kind::WrongKey(status) => habits.wrong_key = Some(status),
                Kind::Sessions(sessions) => habits.sessions = sessions,
                Kind::PlainCcid => habits.has_plain_ccid = true,
                Kind::AutoPower => habits.powers_cards = true,
                Kind::NoWarmReset => habits.lacks_warm_reset = true,
                Kind::Sleeps(sleep) => habits.sleep = Some(sleep),
                Kind::NoTimeExtension => habits.never_asks_for_time = true,
                Kind::RestartsOnOpen(boot_time) => habits.boot_time = Some(boot_time),
                Kind::RestsAfterWrongKey(time) => habits.rest_after_wrong_key = time,
                Kind::IgnoresWrongKey => habits.ignores_wrong_key = true,
                Kind::OneAtATime => habits.takes_one_at_a_time = true,
                Kind::NativeCommands => habits.passes_native_commands = true,
                Kind::StrictStart => habits.has_strict_start = true,
                Kind::Telnet => habits.speaks_telnet = true,
            }
        }
        habits
    }
}

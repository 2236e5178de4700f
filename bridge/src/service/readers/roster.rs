//! How far each of a service's readers has come, and whether the service can go on. It does no I/O.

use std::collections::BTreeMap;

use crate::{Error, ErrorKind, Result};

/// `R` is the handle to an open reader.
pub(super) struct Roster<R> {
    pub(super) start: Start,
    /// By the readers' numbers. One that is given up is struck off.
    stages: BTreeMap<usize, Stage<R>>,
    /// Each source has a number. This one is for a further reader that a lookout finds.
    next_number: usize,
    has_lookout: bool,
    last_given_up: Option<Error>,
}

#[derive(Clone, PartialEq, Eq)]
pub(super) enum Start {
    Gathering,
    Done,
    Failed(Error),
}

enum Stage<R> {
    Opening,
    /// It is open, and is being asked about its slots.
    Taking(R),
    Serving(R),
    Ended(R, Error),
}

impl<R> Roster<R> {
    pub(super) fn new(sources: usize) -> Self {
        Self {
            start: if sources == 0 { Start::Done } else { Start::Gathering },
            stages: BTreeMap::new(),
            next_number: sources,
            has_lookout: false,
            last_given_up: None,
        }
    }

    /// From now on there may always be another reader.
    pub(super) fn handle_lookout(&mut self) {
        self.has_lookout = true;
    }

    /// A reader is about to be opened. Returns its number, which is a new one if it has none.
    pub(super) fn handle_opening(&mut self, number: Option<usize>) -> usize {
        let number = number.unwrap_or(self.next_number);
        self.next_number = self.next_number.max(number.saturating_add(1));
        self.stages.insert(number, Stage::Opening);
        number
    }

    pub(super) fn handle_opened(&mut self, number: usize, reader: R) {
        self.stages.insert(number, Stage::Taking(reader));
    }

    pub(super) fn handle_taken(&mut self, number: usize, reader: R) {
        self.stages.insert(number, Stage::Serving(reader));
    }

    pub(super) fn handle_given_up(&mut self, number: usize, cause: Error) {
        self.stages.remove(&number);
        self.last_given_up = Some(cause);
    }

    pub(super) fn handle_ended(&mut self, number: usize, reader: R, cause: Error) {
        self.stages.insert(number, Stage::Ended(reader, cause));
    }

    pub(super) fn check_is_free(&self, number: usize) -> Result<()> {
        if self.stages.contains_key(&number) {
            return Err(ErrorKind::Usage.with(format!("there is a reader {number} already")));
        }
        Ok(())
    }

    /// Whether an error has to say which reader it is about.
    pub(super) fn has_several(&self) -> bool {
        self.next_number > 1
    }

    /// Why the service can never have a working reader again, once that is so.
    pub(super) fn end(&self) -> Option<Error> {
        match &self.start {
            Start::Gathering => None,
            Start::Failed(cause) => Some(cause.clone()),
            Start::Done => self.why_none_is_left(),
        }
    }

    /// A reader that has served tells more than one that never did, and an earlier one goes first.
    pub(super) fn why_none_is_left(&self) -> Option<Error> {
        let mut causes = Vec::new();
        for stage in self.stages.values() {
            let Stage::Ended(_, cause) = stage else { return None };
            causes.push(cause);
        }
        if self.has_lookout {
            return None;
        }
        let cause = causes.first().copied().or(self.last_given_up.as_ref()).cloned();
        Some(cause.unwrap_or_else(|| ErrorKind::Usage.with("the service has no reader")))
    }

    /// Those that the service has taken, by number. Some may have ended since.
    pub(super) fn taken(&self) -> impl Iterator<Item = (usize, &R)> {
        self.stages.iter().filter_map(|(&number, stage)| match stage {
            Stage::Serving(reader) | Stage::Ended(reader, _) => Some((number, reader)),
            Stage::Opening | Stage::Taking(_) => None,
        })
    }

    pub(super) fn open(&self) -> impl Iterator<Item = &R> {
        self.stages.values().filter_map(|stage| match stage {
            Stage::Taking(reader) | Stage::Serving(reader) => Some(reader),
            Stage::Opening | Stage::Ended(..) => None,
        })
    }
}

#[test]
fn a_service_ends_only_when_no_reader_is_left_or_can_come() {
    // What happens to two readers that are being opened, and the cause with which the service ends.
    let table = [
        ("", None),
        ("0-given-up", None),
        ("0-given-up 1-given-up", Some("1-given-up")),
        ("0-taken 0-ended", None),
        ("0-given-up 1-opened", None),
        ("0-given-up 1-taken", None),
        ("1-taken 1-ended 0-given-up", Some("1-ended")),
        ("0-taken 1-taken 1-ended 0-ended", Some("0-ended")),
        ("lookout 0-taken 0-ended 1-given-up", None),
    ];
    for (steps, expected) in table {
        let mut roster = Roster::new(2);
        assert_eq!([Some(0), Some(1)].map(|number| roster.handle_opening(number)), [0, 1]);
        for step in steps.split_whitespace() {
            let (number, what) = step.split_once('-').unwrap_or(("0", step));
            let (number, cause) = (number.parse().unwrap(), ErrorKind::Io.with(step));
            match what {
                "opened" => roster.handle_opened(number, ()),
                "taken" => roster.handle_taken(number, ()),
                "ended" => roster.handle_ended(number, (), cause),
                "given-up" => roster.handle_given_up(number, cause),
                _ => roster.handle_lookout(),
            }
        }
        assert_eq!(roster.end(), None, "the start has the first word: {steps}");
        roster.start = Start::Done;
        assert_eq!(roster.end().map(|end| end.to_string()).as_deref(), expected, "{steps}");
        assert_eq!(roster.handle_opening(None), 2);
    }
}

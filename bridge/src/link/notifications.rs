//! Slot-change notifications. Class `CC` seals them, and CCID never does.
//!
//! Any notification of a change kills the card's handles at once: a forged one costs only a new
//! power-on. But what is announced to the program waits until the reader has vouched for it.

use std::collections::BTreeMap;

use secure_msg::ccid::SlotChange;

use super::publisher::Publisher;

/// Whether a notification can be believed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Trust {
    /// It came in class `CC`, and is protected as the answers are.
    Sealed,
    Unproven,
}

/// Why a slot's status is to be asked for. Of two reasons the later one here counts.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Question {
    /// Nothing is known to have happened, but a notification may have been lost.
    Routine,
    /// A card came to a slot that was thought full. If there is a card now, it is another.
    Swap,
}

/// What a notification has said of a slot. Of two reports the later one here counts.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Movement {
    Removal,
    Arrival,
}

#[derive(Default)]
pub(super) struct Notifications {
    /// By slot.
    pub(super) questions: BTreeMap<u8, Question>,
    /// By slot, since that slot's last command left.
    pub(super) movements: BTreeMap<u8, Movement>,
    /// Whether the reader has told of a slot beyond its last, as `share` does when a reader joins it.
    pub(super) has_unknown_slots: bool,
}

impl Notifications {
    pub(super) fn ask(&mut self, slot: u8, question: Question) {
        let known = self.questions.entry(slot).or_insert(question);
        *known = question.max(*known);
    }

    pub(super) fn ask_about_every_slot(&mut self, publisher: &Publisher) {
        let count = publisher.read(|state| state.slots.len());
        (0..=u8::MAX).take(count).for_each(|slot| self.ask(slot, Question::Routine));
    }

    /// Before the slots are published, a change is only noted, to be asked about afterwards.
    pub(super) fn handle_early(&mut self, message: &[u8]) {
        for (slot, _) in slots_of(message).filter(|(_, change)| change.changed) {
            self.ask(slot, Question::Routine);
        }
    }

    pub(super) fn handle(&mut self, message: &[u8], trust: Trust, publisher: &Publisher) {
        for (slot, change) in slots_of(message) {
            let Some(was_present) = publisher.is_present(slot) else {
                self.has_unknown_slots |= change.changed;
                continue;
            };
            if !change.changed && change.present == was_present {
                continue;
            }
            let movement = if change.present { Movement::Arrival } else { Movement::Removal };
            let known = self.movements.entry(slot).or_insert(movement);
            *known = movement.max(*known);
            if trust == Trust::Sealed && change.changed {
                publisher.card_is_out(slot);
                if change.present {
                    publisher.card_is_in(slot);
                }
                continue;
            }
            // In this order, no user sees a new card in between.
            if change.present {
                publisher.doubt_card(slot);
                publisher.set_said_out(slot, false);
            } else {
                publisher.set_said_out(slot, true);
                publisher.doubt_card(slot);
            }
            let is_swap = was_present && change.present;
            self.ask(slot, if is_swap { Question::Swap } else { Question::Routine });
        }
    }
}

fn slots_of(message: &[u8]) -> impl Iterator<Item = (u8, SlotChange)> {
    (0..=u8::MAX).zip(SlotChange::parse(message).into_iter().flatten())
}

//! The handle to a relay, and its start.

use std::sync::{Arc, Weak};

use super::cards::pool::Pool;
use super::cards::worker::SlotWorker;
use super::options::{RelayOptions, Role, SlotChoices};
use super::renewal::Renewal;
use super::report::Name;
use crate::card::tls_se::check_channel;
use crate::reader::handle::Reader;
use crate::service::admission::Admission;
use crate::service::readers::handle::Readers;
use crate::service::readers::taking::{NewSlot, NewSlots, Plan, Scope, SlotTaker};
use crate::service::stop::Ports;
use crate::service::tasks::Tasks;
use crate::{Error, ErrorKind, Result};

/// How many connections may have sent no ClientHello yet.
pub(crate) const MAX_NEWCOMERS: usize = 3072;

/// The TLS-SE cards of some readers, and the sessions that wait for them. Clones share them.
#[derive(Clone)]
pub struct Relay(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    pub(crate) pool: Arc<Pool>,
    pub(crate) options: Arc<RelayOptions>,
    pub(crate) admission: Admission,
    pub(crate) ports: Ports,
    pub(crate) readers: Readers,
    /// One for each slot.
    pub(crate) workers: Tasks,
}

impl Relay {
    /// Looks at every slot of `readers` as it comes, and follows its cards from then on. It
    /// [claims](crate::Claim) each slot for as long as a card there is in its service.
    ///
    /// It returns when the slots that are there have had their first look. A card that is slow to answer
    /// is logged. A server does not wait for it if there is another to serve, and nor does a client if it is
    /// not the first.
    ///
    /// # Errors
    ///
    /// Those of [`Reader::open`], [`PlainNotAllowed`](crate::ErrorKind::PlainNotAllowed) if APDUs would
    /// travel unciphered, or [`Usage`](crate::ErrorKind::Usage) for wrong options. If no reader may come
    /// later and every slot holds a card that does not fit, it gives the first card's error.
    pub async fn with_readers(readers: &Readers, mut options: RelayOptions) -> Result<Self> {
        if readers.expected() == 0 {
            return Err(ErrorKind::Usage.with("the relay was given no slot"));
        }
        if let Some(((reader, _), _)) =
            options.names.iter().find(|((reader, _), _)| *reader >= readers.expected())
        {
            return Err(
                ErrorKind::Usage.with(format!("there is no reader {reader}: they count from 0"))
            );
        }
        options.expected_readers = options.expected_readers.max(readers.expected());
        options.starts_without_some = readers.may_come_later();
        if let Some(chosen) = readers.first_choice() {
            // The number of a named slot is put right when its reader comes. Until then no other card
            // stands in for it.
            options.slot = Some(chosen.trim().parse().unwrap_or(0));
            options.is_slot_of_first_source = true;
        }
        let relay = Self::assemble(readers.clone(), options)?;
        relay.0.pool.begin_start();
        let started = match readers.start().await {
            Ok(()) => relay.0.pool.finish_start(!readers.may_come_later()).await,
            failed => failed,
        };
        if started.is_err() {
            relay.0.workers.shut_down().await;
        }
        started.map(|()| relay)
    }

    /// As [`with_readers`](Self::with_readers), for readers that are open.
    ///
    /// # Errors
    ///
    /// The same.
    pub async fn start(readers: &[Reader], options: RelayOptions) -> Result<Self> {
        Self::with_readers(&Readers::new(readers.iter().cloned()), options).await
    }

    /// A relay that has no card until a reader [joins](Self::add_reader) it.
    ///
    /// # Errors
    ///
    /// [`Usage`](crate::ErrorKind::Usage) for wrong options.
    pub fn without_readers(options: RelayOptions) -> Result<Self> {
        Self::assemble(Readers::none(), options)
    }

    fn assemble(readers: Readers, options: RelayOptions) -> Result<Self> {
        if let Some(secure) = &options.secure {
            check_channel(secure)?;
        }
        let options = Arc::new(options);
        let shared = Arc::new(Shared {
            pool: Arc::new(Pool::new(options.clone())),
            admission: Admission::new(MAX_NEWCOMERS, options.handshake_time),
            ports: Ports::default(),
            readers,
            workers: Tasks::default(),
            options,
        });
        shared.readers.give_to(Arc::downgrade(&shared))?;
        Ok(Self(shared))
    }

    /// Takes one more reader, while sessions go on. It returns when each slot has had its first look, or
    /// has turned out slow. A card that does not fit is logged, and is no error.
    ///
    /// # Errors
    ///
    /// [`PlainNotAllowed`](crate::ErrorKind::PlainNotAllowed) if APDUs would travel unciphered, or
    /// [`Usage`](crate::ErrorKind::Usage) for a `number` that is taken or a slot that the reader lacks.
    pub async fn add_reader(
        &self,
        number: usize,
        reader: &Reader,
        choices: SlotChoices,
    ) -> Result<()> {
        let plan = Plan {
            chosen: choices.slot.map(|slot| slot.to_string()),
            other_card_names: choices.names,
            ..Plan::default()
        };
        self.0.readers.add(number, reader, plan).await?;
        self.0.pool.wait_for_first_looks(number).await;
        Ok(())
    }

    /// The names that cards have had, in the order of their slots.
    pub fn names(&self) -> Vec<Name> {
        self.0.pool.names()
    }

    /// Whether it takes new sessions, and has a card in service: for clients that ask for `name`,
    /// or with `None` for any.
    pub fn is_ready(&self, name: Option<&str>) -> bool {
        let pool = &self.0.pool;
        let has_card = match (name, self.0.options.role) {
            (None, Role::Server) => self.names().iter().any(|name| name.cards > 0),
            _ => pool.has_card_for(name.map(str::to_lowercase).as_deref()),
        };
        has_card && !self.0.ports.have_all_stopped()
    }

    /// Loads a new certificate into the cards, one after the other, while sessions go on. A card takes it
    /// between two sessions, and clients wait for that card meanwhile. A busy card comes last. `loaded` is told the name, the
    /// reader and the slot of each card that has it. If the future is dropped, no further card gets it.
    ///
    /// # Errors
    ///
    /// [`Usage`](crate::ErrorKind::Usage) if it is not clear which cards are meant or the certificate is for
    /// [other names](Renewal::allow_other_names),
    /// [`NoCard`](crate::ErrorKind::NoCard) if one of them is out, or else a card's refusal. After
    /// a refusal, such as of a wrong PIN, no other card is tried.
    pub async fn renew(
        &self,
        renewal: Renewal,
        loaded: impl FnMut(&str, (usize, u8)),
    ) -> Result<()> {
        self.0.pool.certified.renew(renewal, loaded).await
    }

    /// Waits until a session that asks for no name would get a card.
    pub async fn wait_for_card(&self) {
        self.0.pool.wait_for_default_card().await;
    }

    /// Waits until no card can ever serve again, as every reader has ended for good. It returns
    /// the first reader's cause.
    pub async fn failed(&self) -> Error {
        self.0.readers.failed().await
    }
}

impl SlotTaker for Weak<Shared> {
    fn complete_plan(&self, reader: usize, plan: &mut Plan) {
        let Some(shared) = self.upgrade() else { return };
        let general = shared.options.choices_for(reader);
        plan.other_card_names.extend(general.names);
        plan.chosen = plan.chosen.take().or(general.slot.map(|slot| slot.to_string()));
        if shared.options.role == Role::Server {
            // A server takes every slot, and its default card is in the first reader.
            plan.scope = Scope::All;
            plan.chosen.take_if(|_| reader != 0);
        }
    }

    fn take(&self, new: NewSlots) -> Result<()> {
        let Some(shared) = self.upgrade() else { return Ok(()) };
        let Shared { pool, options, workers, .. } = &*shared;
        pool.begin_first_looks(new.number, new.slots.iter().map(|new| new.slot.number()));
        for NewSlot { slot, is_chosen, card_name, .. } in new.slots {
            if is_chosen && options.role == Role::Server {
                pool.set_default_slot((new.number, slot.number()));
            }
            workers.spawn(SlotWorker::new(pool.clone(), new.number, slot, card_name).run());
        }
        Ok(())
    }
}

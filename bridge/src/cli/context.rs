//! The options that every command takes, and the readers opened with them.

use std::cell::{OnceCell, RefCell};
use std::path::PathBuf;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use cardbridge::trace::{Detail, Recorder, Trace};
use cardbridge::{
    Claim, Error, ErrorKind, Key, KeyIndex, Options, Protocol, Reader, Readers, Remedy, Result,
    Slot, Source,
};
use clap::{ArgAction, Args, ValueEnum};
use futures_util::future::{OptionFuture, join, join_all};
use tokio::time::{sleep, timeout};

use crate::io::hints::GivenKey;
use crate::io::values::seconds;
use crate::io::waiting::counting_seconds;
use crate::io::{input, streams};

/// A reader that does not answer holds up the exit no longer than this.
const CLOSE_TIME: Duration = Duration::from_secs(6);
/// A BLE connection that was given up half-way disconnects from a task of its own.
const BLE_DISCONNECT_TIME: Duration = Duration::from_millis(200);

#[derive(Args)]
#[command(next_help_heading = "Reader options")]
pub(crate) struct Context {
    /// sim[:CARD], usb[:SERIAL], ble[:NAME-OR-ID], net:HOST[:PORT], tcp:HOST:PORT, serial:PATH[@BAUD]
    /// or pcsc[:NAME] [default: CARDBRIDGE_READER, else the only USB reader]
    #[arg(long, global = true, value_name = "SELECTOR")]
    pub(crate) reader: Vec<String>,
    /// The reader's key: 32 hex digits or 16 raw bytes [default: CARDBRIDGE_KEY]
    #[arg(long, global = true, value_name = "FILE")]
    key_file: Option<PathBuf>,
    /// The key is the admin key
    #[arg(long, global = true)]
    pub(crate) admin: bool,
    /// Speak this protocol alone [default: Direct, and CCID for what Direct lacks]
    #[arg(long, global = true, ignore_case = true)]
    protocol: Option<ProtocolName>,
    /// Let APDUs travel unciphered where they cannot be sealed
    #[arg(long, global = true)]
    allow_plain: bool,
    /// The slot: its number, from 0, or its name [default: the first with a card, but never a SAM]
    #[arg(long, global = true, value_name = "SLOT")]
    slot: Option<String>,
    /// Wait for a reader that is not there yet; `apdu` and `connect` wait for a card too
    #[arg(long, global = true)]
    pub(crate) wait: bool,
    /// How long the reader has for each answer [default: 120 for a card's, else 5]
    #[arg(long, global = true, value_name = "SECONDS", value_parser = seconds)]
    pub(crate) timeout: Option<Duration>,
    /// The Bluetooth adapter, such as hci0 [default: every one]
    #[arg(long, global = true, value_name = "NAME")]
    pub(crate) adapter: Option<String>,
    /// The most bytes in one BLE write [default: 512, or one packet for a reader with class CC]
    #[arg(long, global = true, value_name = "BYTES", value_parser = clap::value_parser!(u16).range(1..=512))]
    write_size: Option<u16>,
    /// Print results as JSON, and a service's log too
    #[arg(long, global = true)]
    pub(crate) json: bool,
    /// Record every frame in this file
    #[arg(long = "trace", global = true, value_name = "FILE")]
    trace_file: Option<PathBuf>,
    /// Record plain payloads too, except those of PIN and key commands
    #[arg(long, global = true)]
    trace_data: bool,
    /// Log more; twice, every frame's size
    #[arg(short, long, global = true, action = ArgAction::Count)]
    pub(crate) verbose: u8,
    #[arg(skip)]
    trace: OnceCell<Arc<Trace>>,
    /// Kept, since a key may come from a pipe, which can be read only once.
    #[arg(skip)]
    key: OnceCell<Result<Option<Key>>>,
    #[arg(skip)]
    opened: RefCell<Vec<Reader>>,
    #[arg(skip)]
    claims: RefCell<Vec<Rc<Claim>>>,
    #[arg(skip)]
    readers: OnceCell<Readers>,
}

#[derive(Clone, Copy, ValueEnum)]
enum ProtocolName {
    Direct,
    Ccid,
}

impl Context {
    pub(crate) fn selectors(&self) -> Vec<String> {
        if !self.reader.is_empty() {
            return self.reader.clone();
        }
        vec![input::variable("CARDBRIDGE_READER").map_or("usb".into(), |text| text.to_string())]
    }

    pub(crate) fn selector(&self) -> Result<String> {
        let [selector] = <[_; 1]>::try_from(self.selectors())
            .map_err(|_| ErrorKind::Usage.with("this command takes one --reader"))?;
        Ok(selector)
    }

    /// How many of the readers are reached by this transport.
    pub(crate) fn count_on(&self, transport: &str) -> usize {
        self.selectors()
            .iter()
            .filter(|selector| selector.trim().to_lowercase().starts_with(transport))
            .count()
    }

    pub(crate) fn key(&self) -> Result<Option<Key>> {
        let read = || {
            let bytes =
                input::secret(self.key_file.as_deref(), "CARDBRIDGE_KEY", "a reader key", 16)?;
            Ok(bytes.and_then(|bytes| Key::from_slice(&bytes)))
        };
        self.key.get_or_init(read).clone()
    }

    pub(crate) fn given_key(&self) -> GivenKey {
        match self.key.get() {
            Some(Ok(Some(_))) if self.admin => GivenKey::Admin,
            Some(Ok(Some(_))) => GivenKey::User,
            _ => GivenKey::None,
        }
    }

    pub(crate) fn key_index(&self) -> KeyIndex {
        if self.admin { KeyIndex::Admin } else { KeyIndex::User }
    }

    pub(crate) fn protocol(&self) -> Option<Protocol> {
        self.protocol.map(|name| match name {
            ProtocolName::Direct => Protocol::Direct,
            ProtocolName::Ccid => Protocol::Ccid,
        })
    }

    /// For the next reader to be opened.
    pub(crate) fn options(&self) -> Result<Options> {
        let mut options =
            Options::default().allow_plain(self.allow_plain).key_index(self.key_index());
        if let Some(key) = self.key()? {
            options = options.key(key);
        }
        if let Some(protocol) = self.protocol() {
            options = options.protocol(protocol);
        }
        if let Some(timeout) = self.timeout {
            options = options.timeout(timeout);
        }
        if let Some(adapter) = &self.adapter {
            options = options.adapter(adapter);
        }
        if let Some(size) = self.write_size {
            options = options.write_size(size.into());
        }
        if let Some(recorder) = self.recorder()? {
            options = options.observer(Arc::new(recorder));
        }
        Ok(options)
    }

    /// For the next reader to be opened. A trace knows it by its number.
    pub(crate) fn recorder(&self) -> Result<Option<Recorder>> {
        Ok(self.trace()?.map(|trace| Recorder::new(trace, self.opened.borrow().len())))
    }

    fn trace(&self) -> Result<Option<Arc<Trace>>> {
        if self.trace_data && self.trace_file.is_none() {
            return Err(ErrorKind::Usage.with("--trace-data needs --trace FILE"));
        }
        if let (Some(path), None) = (&self.trace_file, self.trace.get()) {
            let detail = if self.trace_data { Detail::Data } else { Detail::Headers };
            let trace = Trace::create(path, detail)?;
            if let Some(backlog) = trace.backlog() {
                streams::follow_trace(backlog);
            }
            let _ = self.trace.set(Arc::new(trace));
        }
        Ok(self.trace.get().cloned())
    }

    pub(crate) async fn open(&self) -> Result<Reader> {
        self.open_with(&self.selector()?, self.options()?).await
    }

    pub(crate) async fn open_with(&self, selector: &str, options: Options) -> Result<Reader> {
        let opening = pin!(Reader::open(selector, options));
        let opened = counting_seconds(format!("opening {selector}"), opening).await;
        let reader = opened.map_err(|error| self.explain_missing_reader(error))?;
        self.close_at_exit(&reader);
        Ok(reader)
    }

    pub(crate) fn close_at_exit(&self, reader: &Reader) {
        self.opened.borrow_mut().push(reader.clone());
    }

    /// If the process merely ended, cards would keep their power and a BLE reader its connection.
    pub(crate) async fn close_readers(&self) {
        self.claims.take();
        let readers = self.opened.take();
        let of_service = OptionFuture::from(self.readers.get().map(Readers::close));
        let _ = timeout(CLOSE_TIME, join(join_all(readers.iter().map(Reader::close)), of_service))
            .await;
        if self.count_on("ble") > 0 {
            sleep(BLE_DISCONNECT_TIME).await;
        }
    }

    /// Opens the reader, and claims the slot that the command is for.
    pub(crate) async fn claim(&self) -> Result<Rc<Claim>> {
        let reader = self.open_for_slot(self.options()?).await?;
        self.claim_slot(&self.chosen_slot(&reader).await?).await
    }

    /// The claim lasts until [`release_claims`](Self::release_claims).
    pub(crate) async fn claim_slot(&self, slot: &Slot) -> Result<Rc<Claim>> {
        let claim = Rc::new(slot.claim().await?);
        self.claims.borrow_mut().push(claim.clone());
        Ok(claim)
    }

    /// A command has not succeeded if its card keeps the PIN. After a fault of the link, the link comes
    /// back by itself to cut the power.
    pub(crate) async fn release_claims(&self) -> Result<()> {
        for claim in self.claims.take().into_iter().filter_map(Rc::into_inner) {
            match claim.release().await {
                Err(error) if !error.is_from_link() => return Err(error),
                _ => {}
            }
        }
        Ok(())
    }

    /// As [`claim`](Self::claim), once the reader is there and has a card for the command.
    pub(crate) async fn claim_when_ready(&self) -> Result<Rc<Claim>> {
        let reader = self.open_for_slot(self.options()?.wait(true).reconnect(true)).await?;
        let mut events = reader.events();
        let mut has_told = false;
        loop {
            match self.chosen_slot(&reader).await {
                Ok(slot) if slot.has_card() => return self.claim_slot(&slot).await,
                Err(error) if !error.is_from_link() => return Err(error),
                _ if has_told => {}
                _ => tracing::info!("waiting for a card"),
            }
            has_told = true;
            if events.next().await.is_none() {
                return Err(reader.closed().await);
            }
        }
    }

    /// A service's reader, as the options describe it.
    pub(crate) fn source(&self, selector: &str, options: Options) -> Result<Source> {
        let mut source = Source::new(selector, options.wait(self.wait))?;
        if let Some(slot) = &self.slot {
            source = source.slot(slot);
        }
        if let Some(trace) = self.trace()? {
            source = source.observers(move |number| Arc::new(Recorder::new(trace.clone(), number)));
        }
        Ok(source)
    }

    /// The one reader of a service that takes no more.
    pub(crate) fn only_reader(&self, selector: &str) -> Result<Readers> {
        Ok(self.readers([self.source(selector, self.options()?.reconnect(true))?]))
    }

    /// A service's readers, which are closed at the exit.
    pub(crate) fn readers(&self, sources: impl IntoIterator<Item = Source>) -> Readers {
        self.readers.get_or_init(|| Readers::new(sources)).clone()
    }

    /// Runs a service's start, and shows that it opens the readers.
    pub(crate) async fn opening<T>(
        &self,
        start: Pin<&mut impl Future<Output = Result<T>>>,
    ) -> Result<T> {
        if self.wait {
            return start.await;
        }
        let what = format!("opening {}", self.selectors().join(", "));
        counting_seconds(what, start).await.map_err(|error| self.explain_missing_reader(error))
    }

    fn explain_missing_reader(&self, error: Error) -> Error {
        let is_chosen = !self.reader.is_empty() || self.selectors() != ["usb"];
        match error.kind() {
            _ if error.remedy() == Some(Remedy::WaitForReader) => {
                error.kind().with(format!("{error}, or give --wait"))
            }
            ErrorKind::NotFound | ErrorKind::Unsupported
                if !is_chosen && (error.is_from_link() || !cfg!(feature = "usb")) =>
            {
                error.kind().with(format!(
                    "{error}\nName a reader with --reader: `cardbridge list` shows those in \
                     reach, and --reader sim needs no hardware."
                ))
            }
            _ => error,
        }
    }

    async fn open_for_slot(&self, mut options: Options) -> Result<Reader> {
        if let Some(number) = self.slot_number() {
            options = options.only_slot(number);
        }
        self.open_with(&self.selector()?, options).await
    }

    /// The slot that `--slot` names, or else the default one.
    pub(crate) async fn chosen_slot(&self, reader: &Reader) -> Result<Slot> {
        reader.link().check_apdus()?;
        match self.named_slot(reader).await? {
            Some(slot) => Ok(slot),
            None => reader.default_slot().await,
        }
    }

    /// What `--slot` says, if that is a number.
    fn slot_number(&self) -> Option<u8> {
        self.slot.as_ref()?.trim().parse().ok()
    }

    /// The slot that `--slot` names.
    pub(crate) async fn named_slot(&self, reader: &Reader) -> Result<Option<Slot>> {
        match &self.slot {
            Some(text) => reader.find_slot(text).await.map(Some),
            None => Ok(None),
        }
    }
}

use std::mem;

use secure_msg::apdu::StatusWord;
use secure_msg::tls_se::PSK_IDENTITY;
use zeroize::Zeroizing;

use super::super::engine::{self, CHANGE_CIPHER_SPEC, Engine, Failure, Flight, HANDSHAKE};
use super::codec::{self, Cursor, Extensions, vector};
use super::extension::{KEY_SHARE, PRE_SHARED_KEY, PSK_KEY_EXCHANGE_MODES, SUPPORTED_VERSIONS};
use super::message::{CLIENT_HELLO, ENCRYPTED_EXTENSIONS, SERVER_HELLO};
use super::record::Direction;
use super::schedule::{ApplicationKeys, HandshakeSecrets, Secret, Transcript, same};
use super::{AES_128_CCM_SHA256, PSK_DHE_KE, SECP256R1, TLS_1_2, TLS_1_3};

/// The card as TLS server.
pub(in super::super) struct Server(State);

enum State {
    AwaitHello { early: Secret, test_values: Option<TestValues> },
    AwaitFinished(Box<AwaitFinished>),
    Open(Box<ApplicationKeys>),
    Failed,
}

struct AwaitFinished {
    from_client: Direction,
    expected: Vec<u8>,
    saw_change_cipher_spec: bool,
    application: ApplicationKeys,
}

/// Stand-ins for the random parts of a handshake, so that a recording can be reproduced.
#[derive(Clone, Default)]
pub(in super::super) struct TestValues {
    shared_secret: Zeroizing<Vec<u8>>,
    point: Vec<u8>,
    random: Vec<u8>,
}

impl TestValues {
    pub(in super::super) fn set(&mut self, which: u8, value: &[u8]) -> StatusWord {
        match (which, value.len()) {
            (1, 32) => self.shared_secret = value.to_vec().into(),
            (2, 65) => self.point = value.to_vec(),
            (3, 32) => self.random = value.to_vec(),
            (1..=3, _) => return StatusWord::WRONG_LENGTH,
            _ => return StatusWord::WRONG_PARAMETERS,
        }
        StatusWord::OK
    }

    fn fresh(client_point: &[u8]) -> Result<Self, Failure> {
        let (key, point) = super::key_share()?;
        let shared_secret = super::agree(key, client_point)?;
        Ok(Self { shared_secret, point, random: crate::random::<32>().into() })
    }

    fn are_set(&self) -> bool {
        [&*self.shared_secret, &self.point, &self.random].iter().all(|value| !value.is_empty())
    }
}

impl Server {
    pub(in super::super) fn new(psk: &[u8], test_values: Option<TestValues>) -> Self {
        Self(State::AwaitHello { early: Secret::early(psk), test_values })
    }

    fn keys(&mut self) -> Result<&mut ApplicationKeys, Failure> {
        match &mut self.0 {
            State::Open(keys) => Ok(keys),
            _ => Err("the handshake is not complete".into()),
        }
    }
}

impl Engine for Server {
    fn handshake(&mut self, record: &[u8]) -> Result<Flight, Failure> {
        let mut flight = Flight::new();
        self.0 = match (mem::replace(&mut self.0, State::Failed), record) {
            (State::AwaitHello { early, test_values }, [HANDSHAKE, _, _, _, _, hello @ ..]) => {
                State::AwaitFinished(answer_hello(&early, test_values, hello, &mut flight)?)
            }
            (State::AwaitFinished(mut state), [CHANGE_CIPHER_SPEC, _, _, 0, 1, 1])
                if !state.saw_change_cipher_spec =>
            {
                state.saw_change_cipher_spec = true;
                State::AwaitFinished(state)
            }
            (State::AwaitFinished(mut state), _) => {
                match engine::split_inner(&state.from_client.open(record)?)? {
                    (finished, HANDSHAKE) if same(finished, &state.expected) => {}
                    _ => return Err("the client's Finished is wrong".into()),
                }
                State::Open(Box::new(state.application))
            }
            _ => return Err("a record is out of turn".into()),
        };
        Ok(flight)
    }

    fn is_open(&self) -> bool {
        matches!(self.0, State::Open(_))
    }

    fn decrypt(&mut self, record: &[u8]) -> Result<Vec<u8>, Failure> {
        self.keys()?.client.open(record)
    }

    fn encrypt(&mut self, inner: &[u8]) -> Result<Vec<u8>, Failure> {
        self.keys()?.server.seal(inner)
    }
}

fn answer_hello(
    early: &Secret,
    test_values: Option<TestValues>,
    hello: &[u8],
    flight: &mut Flight,
) -> Result<Box<AwaitFinished>, Failure> {
    let offer = Offer::accept(early, hello)?;
    let values = match test_values {
        None => TestValues::fresh(offer.point)?,
        Some(values) if values.are_set() => values,
        Some(_) => return Err("P1 selects test values, and they are not set".into()),
    };
    let extensions = vector(
        2,
        &[
            &codec::extension(PRE_SHARED_KEY, &[&offer.identity.to_be_bytes()]),
            &codec::extension(KEY_SHARE, &[&SECP256R1, &vector(2, &[&values.point])]),
            &codec::extension(SUPPORTED_VERSIONS, &[&TLS_1_3]),
        ],
    );
    let session_id = vector(1, &[offer.session_id]);
    let server_hello = codec::message(
        SERVER_HELLO,
        &[&TLS_1_2, &values.random, &session_id, &AES_128_CCM_SHA256, &[0], &extensions],
    );
    let mut transcript = Transcript::of(&[hello, &server_hello]);
    let secrets = HandshakeSecrets::new(early, &values.shared_secret, &transcript);
    flight.push(codec::plain_record(HANDSHAKE, &server_hello));

    let mut to_client = secrets.server.direction();
    let encrypted_extensions = codec::message(ENCRYPTED_EXTENSIONS, &[&[0, 0]]);
    transcript.add(&encrypted_extensions);
    let finished = secrets.server.finished(&transcript);
    transcript.add(&finished);
    for message in [encrypted_extensions, finished] {
        flight.push(to_client.seal(&[&message[..], &[HANDSHAKE]].concat())?);
    }
    Ok(Box::new(AwaitFinished {
        from_client: secrets.client.direction(),
        expected: secrets.client.finished(&transcript),
        saw_change_cipher_spec: false,
        application: secrets.application(&transcript),
    }))
}

/// What the card takes from a ClientHello that it accepts.
struct Offer<'a> {
    session_id: &'a [u8],
    point: &'a [u8],
    identity: u16,
}

impl<'a> Offer<'a> {
    fn accept(early: &Secret, hello: &'a [u8]) -> Result<Self, Failure> {
        let mut body = Cursor(hello).only_message(CLIENT_HELLO)?;
        body.take(2 + 32)?;
        let session_id = body.vector(1)?;
        let suites = body.vector(2)?;
        let compression = body.vector(1)?;
        let extensions = body.extensions()?;
        let versions = extensions.require(SUPPORTED_VERSIONS)?.vector(1)?;
        if session_id.len() > 32 || compression != [0] || !versions.chunks(2).any(|v| v == TLS_1_3)
        {
            return Err("the client does not offer TLS 1.3".into());
        }
        if !suites.chunks(2).any(|suite| suite == AES_128_CCM_SHA256) {
            return Err("the client does not offer TLS_AES_128_CCM_SHA256".into());
        }
        if !extensions.require(PSK_KEY_EXCHANGE_MODES)?.vector(1)?.contains(&PSK_DHE_KE) {
            return Err("the client does not offer a PSK with ECDHE".into());
        }
        let mut shares = Cursor(extensions.require(KEY_SHARE)?.vector(2)?);
        let point = loop {
            let group = shares.take(2).map_err(|_| "the client has no P-256 key share")?;
            let point = shares.vector(2)?;
            if group == SECP256R1 {
                break point;
            }
        };
        Ok(Self { session_id, point, identity: check_binder(early, hello, &extensions)? })
    }
}

/// The place of our identity among the client's, if its binder proves the PSK.
fn check_binder(early: &Secret, hello: &[u8], extensions: &Extensions<'_>) -> Result<u16, Failure> {
    let mut offered = extensions.require(PRE_SHARED_KEY)?;
    let mut identities = Cursor(offered.vector(2)?);
    let binders = offered.vector(2)?;
    if !offered.0.is_empty() || !extensions.ends_with(PRE_SHARED_KEY) {
        return Err("the binders do not end the hello".into());
    }
    let expected = early.binder(&hello[..hello.len() - binders.len() - 2]);
    let mut binders = Cursor(binders);
    let mut index = 0;
    while !identities.0.is_empty() {
        let identity = identities.vector(2)?;
        let _age = identities.take(4)?;
        let binder = binders.vector(1)?;
        if identity == PSK_IDENTITY.as_bytes() {
            if !same(binder, &*expected) {
                return Err("the client has another PSK".into());
            }
            return Ok(index);
        }
        index += 1;
    }
    Err("the client does not name the card's PSK identity".into())
}

use std::mem;

use ring::agreement::EphemeralPrivateKey;
use secure_msg::tls_se::PSK_IDENTITY;

use super::super::engine::{self, CHANGE_CIPHER_SPEC, Engine, Failure, Flight, HANDSHAKE};
use super::codec::{self, Cursor, vector};
use super::extension::*;
use super::message::{CLIENT_HELLO, ENCRYPTED_EXTENSIONS, SERVER_HELLO};
use super::record::Direction;
use super::schedule::{ApplicationKeys, HandshakeSecrets, Secret, Transcript, same};
use super::{AES_128_CCM_SHA256, PSK_DHE_KE, SECP256R1, TLS_1_2, TLS_1_3};

/// Unused with a PSK, but some servers insist on the extension.
const ECDSA_AND_RSA_PSS: [u8; 4] = [0x04, 0x03, 0x08, 0x04];
const BINDER_LEN: usize = 32;

/// The card as TLS client.
pub(in super::super) struct Client(State);

enum State {
    AwaitHello { early: Secret, key: EphemeralPrivateKey, hello: Vec<u8> },
    AwaitFinished(Box<AwaitFinished>),
    Open(Box<ApplicationKeys>),
    Failed,
}

struct AwaitFinished {
    secrets: HandshakeSecrets,
    transcript: Transcript,
    from_server: Direction,
    /// A server may cut and join its messages into records as it likes.
    received: Vec<u8>,
}

impl Client {
    /// Returns the ClientHello too.
    pub(in super::super) fn start(psk: &[u8]) -> Result<(Self, Vec<u8>), Failure> {
        let early = Secret::early(psk);
        let (key, point) = super::key_share()?;
        let identities = vector(2, &[&vector(2, &[PSK_IDENTITY.as_bytes()]), &[0; 4]]);
        let binders = vector(2, &[&vector(1, &[&[0; BINDER_LEN]])]);
        let extensions = vector(
            2,
            &[
                &codec::extension(SUPPORTED_VERSIONS, &[&vector(1, &[&TLS_1_3])]),
                &codec::extension(SUPPORTED_GROUPS, &[&vector(2, &[&SECP256R1])]),
                &codec::extension(SIGNATURE_ALGORITHMS, &[&vector(2, &[&ECDSA_AND_RSA_PSS])]),
                &codec::extension(KEY_SHARE, &[&vector(2, &[&SECP256R1, &vector(2, &[&point])])]),
                &codec::extension(PSK_KEY_EXCHANGE_MODES, &[&[1, PSK_DHE_KE]]),
                &codec::extension(PRE_SHARED_KEY, &[&identities, &binders]),
            ],
        );
        let random = crate::random::<32>();
        let suites = vector(2, &[&AES_128_CCM_SHA256]);
        let mut hello =
            codec::message(CLIENT_HELLO, &[&TLS_1_2, &random, &[0], &suites, &[1, 0], &extensions]);
        let len = hello.len();
        let binder = early.binder(&hello[..len - binders.len()]);
        hello[len - BINDER_LEN..].copy_from_slice(&*binder);
        let record = codec::plain_record(HANDSHAKE, &hello);
        Ok((Self(State::AwaitHello { early, key, hello }), record))
    }

    fn keys(&mut self) -> Result<&mut ApplicationKeys, Failure> {
        match &mut self.0 {
            State::Open(keys) => Ok(keys),
            _ => Err("the server has not finished".into()),
        }
    }
}

impl Engine for Client {
    fn handshake(&mut self, record: &[u8]) -> Result<Flight, Failure> {
        let mut flight = Flight::new();
        self.0 = match (mem::replace(&mut self.0, State::Failed), record) {
            (State::AwaitHello { early, key, hello }, [HANDSHAKE, _, _, _, _, answer @ ..]) => {
                let shared = super::agree(key, server_point(answer)?)?;
                let transcript = Transcript::of(&[&hello, answer]);
                let secrets = HandshakeSecrets::new(&early, &shared, &transcript);
                let from_server = secrets.server.direction();
                let state =
                    AwaitFinished { secrets, transcript, from_server, received: Vec::new() };
                State::AwaitFinished(Box::new(state))
            }
            (state @ State::AwaitFinished(_), [CHANGE_CIPHER_SPEC, _, _, 0, 1, 1]) => state,
            (State::AwaitFinished(state), _) => state.handle(record, &mut flight)?,
            _ => return Err("the server's record is out of turn".into()),
        };
        Ok(flight)
    }

    fn is_open(&self) -> bool {
        matches!(self.0, State::Open(_))
    }

    fn decrypt(&mut self, record: &[u8]) -> Result<Vec<u8>, Failure> {
        self.keys()?.server.open(record)
    }

    fn encrypt(&mut self, inner: &[u8]) -> Result<Vec<u8>, Failure> {
        self.keys()?.client.seal(inner)
    }
}

impl AwaitFinished {
    fn handle(mut self: Box<Self>, record: &[u8], flight: &mut Flight) -> Result<State, Failure> {
        match engine::split_inner(&self.from_server.open(record)?)? {
            ([], HANDSHAKE) => return Err("a handshake record is empty".into()),
            (content, HANDSHAKE) if self.received.len() < engine::MAX_CONTENT => {
                self.received.extend(content);
            }
            _ => return Err("the server ended the handshake".into()),
        }
        let mut rest = Cursor(&self.received);
        let mut next = || rest.take(1).and_then(|_| rest.vector(3)).map(|body| 4 + body.len());
        let (Ok(first_len), Ok(_)) = (next(), next()) else {
            return Ok(State::AwaitFinished(self));
        };
        let (extensions, finished) = self.received.split_at(first_len);
        let body = Cursor(extensions).only_message(ENCRYPTED_EXTENSIONS)?;
        body.extensions()?.allow_only(&[SUPPORTED_GROUPS])?;
        self.transcript.add(extensions);
        if !same(finished, &self.secrets.server.finished(&self.transcript)) {
            return Err("the server's Finished is wrong".into());
        }
        self.transcript.add(finished);
        let ours = [self.secrets.client.finished(&self.transcript), vec![HANDSHAKE]].concat();
        flight.push(self.secrets.client.direction().seal(&ours)?);
        Ok(State::Open(Box::new(self.secrets.application(&self.transcript))))
    }
}

/// The key share of a ServerHello that agrees to all that the card offered.
fn server_point(hello: &[u8]) -> Result<&[u8], Failure> {
    let mut body = Cursor(hello).only_message(SERVER_HELLO)?;
    body.take(2 + 32)?;
    let session_id = body.vector(1)?;
    let suite = body.take(2)?;
    let compression = body.take(1)?;
    let extensions = body.extensions()?;
    extensions.allow_only(&[KEY_SHARE, SUPPORTED_VERSIONS, PRE_SHARED_KEY])?;
    let mut share = extensions.require(KEY_SHARE)?;
    let agrees = session_id.is_empty()
        && suite == AES_128_CCM_SHA256
        && compression == [0]
        && extensions.require(SUPPORTED_VERSIONS)?.0 == TLS_1_3
        && extensions.require(PRE_SHARED_KEY)?.0 == [0, 0]
        && share.take(2)? == SECP256R1;
    if !agrees {
        return Err("the server chose what was not offered".into());
    }
    let point = share.vector(2)?;
    if share.0.is_empty() { Ok(point) } else { Err("bytes follow the server's key share".into()) }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A client, and a ServerHello for it with these bytes after its key share and its extensions.
    fn greeted(after_share: &[u8], more_extensions: &[u8]) -> (Client, Result<Flight, Failure>) {
        let point = vector(2, &[&super::super::key_share().unwrap().1]);
        let extensions = vector(
            2,
            &[
                &codec::extension(PRE_SHARED_KEY, &[&[0, 0]]),
                &codec::extension(KEY_SHARE, &[&SECP256R1, &point, after_share]),
                &codec::extension(SUPPORTED_VERSIONS, &[&TLS_1_3]),
                more_extensions,
            ],
        );
        let hello = codec::message(
            SERVER_HELLO,
            &[&TLS_1_2, &[0; 33], &AES_128_CCM_SHA256, &[0], &extensions],
        );
        let mut client = Client::start(&[1; 32]).unwrap().0;
        let outcome = client.handshake(&codec::plain_record(HANDSHAKE, &hello));
        (client, outcome)
    }

    #[test]
    fn a_server_hello_with_more_than_was_asked_for_is_refused() {
        assert!(greeted(&[], &[]).1.is_ok());
        assert!(greeted(&[0], &[]).1.is_err());
        assert!(greeted(&[], &codec::extension(16, &[])).1.is_err());
    }

    #[test]
    fn a_handshake_record_may_be_short_but_not_empty() {
        for (inner, is_taken) in
            [([ENCRYPTED_EXTENSIONS, HANDSHAKE], true), ([HANDSHAKE, 0], false)]
        {
            let mut client = greeted(&[], &[]).0;
            let State::AwaitFinished(state) = &client.0 else { panic!("the hello was refused") };
            let record = state.secrets.server.direction().seal(&inner).unwrap();
            assert_eq!(client.handshake(&record).is_ok(), is_taken);
        }
    }
}

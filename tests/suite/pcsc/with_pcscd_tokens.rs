//! `pcsc:` readers that come and go, and what reaches their driver. That is `token_driver.c`.

use cardbridge::transport::Transport;
use cardbridge::{ErrorKind, Options, Selector};
use secure_msg::ccid::{Message, Outcome, kind};
use secure_msg::class_cc::{ASKS_FOR_FACTS, SlotFacts};
use secure_msg::{Endpoint, Protocol};
use tempfile::TempDir;

use super::with_pcscd_driver::Machine;
use crate::support::assert_has;
use crate::support::bench::wait_until;
use crate::support::pcscd::pcscd_with;
use crate::support::process::{Process, cardbridge, program, run};
use crate::support::shared::Shared;

/// A pcscd with tokens that are each named by a letter.
struct Desk {
    pcscd: Process,
    folder: TempDir,
}

impl Desk {
    fn with(tokens: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let source = concat!(env!("CARGO_MANIFEST_DIR"), "/suite/pcsc/token_driver.c");
        let mut compiler = program("cc -shared -fPIC -o");
        compiler.arg(folder.path().join("driver.so")).arg(source);
        run(compiler).ok();
        Self::start(folder, tokens)
    }

    /// pcscd takes no new reader while it runs, but from USB. It numbers the tokens in this order.
    fn change_to(self, tokens: &str) -> Self {
        drop(self.pcscd);
        Self::start(self.folder, tokens)
    }

    fn start(folder: TempDir, tokens: &str) -> Self {
        let path = folder.path().display();
        let entry = |token| {
            format!(
                "FRIENDLYNAME \"Token {token}\"\nDEVICENAME /dev/null:{token}\nLIBPATH {path}/driver.so\n\n"
            )
        };
        let entries: String = tokens.chars().map(entry).collect();
        std::fs::create_dir_all(folder.path().join("conf")).unwrap();
        std::fs::write(folder.path().join("conf/tokens"), entries).unwrap();
        let pcscd = pcscd_with(&format!("--config {path}/conf"));
        wait_until("pcscd has the tokens", || {
            let listing = run(cardbridge("--json list --scan 0.01")).out;
            !listing.contains("PC/SC") && listing.matches("pcsc:Token").count() == tokens.len()
        });
        Self { pcscd, folder }
    }
}

/// Waits until the slots have just these tokens, with `-` for none.
#[track_caller]
fn wait_for_slots(shared: &Shared, tokens: &str) {
    let token_in = |slot| {
        let outcome = run(shared.host(&format!("--slot {slot} apdu 80010000")));
        match outcome.out.trim() {
            "80010000419000" => Some('A'),
            "80010000429000" => Some('B'),
            "80010000439000" => Some('C'),
            _ => (outcome.code != 2).then_some('-'),
        }
    };
    wait_until(tokens, || (0..4).map_while(token_in).collect::<String>() == tokens);
}

#[test]
#[ignore = "needs pcscd and cc"]
fn a_named_token_is_followed_to_its_new_number() {
    let desk = Desk::with("A");
    let mut command = cardbridge("share");
    command.arg("--reader=pcsc:Token A 00 00");
    let shared = Shared::start(command);
    wait_for_slots(&shared, "A");
    let desk = desk.change_to("B");
    wait_for_slots(&shared, "-");
    let _desk = desk.change_to("BA");
    wait_for_slots(&shared, "A");
    assert_has(run(shared.host("info")).ok(), "Token A 01 00");
}

#[test]
#[ignore = "needs pcscd and cc"]
fn later_tokens_are_shared_and_take_vacant_slots_first() {
    let mut desk = Desk::with("");
    let key = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&key, [7; 16]).unwrap();
    let line = format!("--reader pcsc share --host-key-file {}", key.path().display());
    run(cardbridge(&line)).fails(1, "plug one in, or give --wait");

    let shared = Shared::start(cardbridge("--wait --reader pcsc share"));
    for (tokens, slots) in [("A", "A"), ("B", "B"), ("CB", "BC"), ("C", "-C")] {
        desk = desk.change_to(tokens);
        wait_for_slots(&shared, slots);
    }
    assert_has(run(shared.host("--slot 0 info")).ok(), "Token B");
}

async fn connect(options: &Options) -> Box<dyn Transport> {
    let connector = "pcsc".parse::<Selector>().unwrap().connector(options).await.unwrap();
    connector.connect().await.unwrap()
}

async fn ask(transport: &mut dyn Transport, command: Message<'_>) -> cardbridge::Result<Vec<u8>> {
    transport.write(Protocol::Ccid, &command.encode().unwrap()).await?;
    loop {
        let fragment = transport.read().await?;
        assert_eq!(fragment.endpoint, Endpoint::Response);
        let reply = Message::parse(&fragment.bytes).unwrap();
        if reply.outcome() != Outcome::MoreTime {
            assert_eq!(reply.outcome(), Outcome::Done);
            return Ok(reply.data.into());
        }
    }
}

fn command(kind: u8, data: &[u8]) -> Message<'_> {
    Message::new(kind, 0, 0, data)
}

#[tokio::test]
#[ignore = "needs pcscd and cc"]
async fn facts_need_no_power_and_a_native_command_passes() {
    let _desk = Desk::with("A");
    let transport = &mut *connect(&Options::default()).await;
    let question = || {
        let mut question = command(kind::GET_SLOT_STATUS, &[]);
        question.parameters[0] = ASKS_FOR_FACTS;
        question
    };
    let mut facts = SlotFacts::default();
    facts.atr = Some(vec![0x3B, 0x80, 0x80, 0x01, 0x01]);
    facts.max_apdu = Some(261);
    facts.reader_name = Some("Token A".into());
    assert_eq!(SlotFacts::parse(&ask(transport, question()).await.unwrap()), facts);

    ask(transport, command(kind::POWER_ON, &[])).await.unwrap();
    facts.protocol = Some(1);
    assert_eq!(SlotFacts::parse(&ask(transport, question()).await.unwrap()), facts);
    for native in [&[0x60][..], &[0x0A, 0], &[0xAA, 1, 0]] {
        let answer = ask(transport, command(kind::XFR_BLOCK, native)).await.unwrap();
        assert_eq!(answer, [native, b"A\x90\x00"].concat());
    }
    transport.close().await;
}

#[test]
#[ignore = "needs pcscd and cc"]
fn a_power_on_is_a_cold_reset() {
    let mut desk = Desk::with("A");
    run(cardbridge("--reader pcsc apdu 80010000")).ok();
    let lines = std::iter::from_fn(|| desk.pcscd.err.next_line());
    let before: Vec<_> = lines.take_while(|line| line != "command").collect();
    assert!(before.join(",").ends_with("power down,power up"), "{before:?}");
    assert_eq!(desk.pcscd.err.line_with("power"), "power reset");
}

#[tokio::test]
#[ignore = "needs pcscd and cc"]
async fn a_stopped_pcscd_is_a_timeout() {
    let desk = Desk::with("A");
    let options = Options::default().timeout(std::time::Duration::from_secs(2));
    for kind in [kind::GET_SLOT_STATUS, kind::POWER_OFF] {
        let transport = &mut *connect(&options).await;
        ask(transport, command(kind::POWER_ON, &[])).await.unwrap();
        desk.pcscd.signal("STOP");
        let error = ask(transport, command(kind, &[])).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Timeout);
        transport.close().await;
        desk.pcscd.signal("CONT");
        wait_until("the card is free", || run(cardbridge("--reader pcsc apdu 80010000")).code == 0);
    }
    desk.pcscd.signal("STOP");
    let message = "the PC/SC service did not answer within 1s: restart pcscd";
    run(cardbridge("--timeout 1 --reader pcsc info")).fails(1, message);
    assert_has(run(cardbridge("--timeout 1 list --scan 0.01")).err, message);
}

#[test]
#[ignore = "needs pcscd and cc"]
fn a_far_programs_wish_for_t0_reaches_the_tokens_driver() {
    let mut desk = Desk::with("A");
    let shared = Shared::start(cardbridge("--reader pcsc share"));
    let far = Machine::with_readers(|line| shared.host(line), "\"Token A\"");
    let _running = [far.service(|line| shared.host(line)), far.pcscd_on_demand()];
    let mut scriptor = Process::start(&mut far.on(program("scriptor -p T=0")));
    scriptor.send(b"80 01 00 00\n");
    assert_has(scriptor.finish().ok(), "80 01 00 00 41 90 00");
    desk.pcscd.err.line_with("command in T=0");
}

//! The example firmware on a Cortex-M4. `tests/cross/firmware` boots it, and these run one at a time.

use std::io::{Read, Write};
use std::net::TcpStream;

use cardbridge::{ApduChannel, Event, Protocol, Reader};
use serde_json::Value;

use crate::support::process::{Finished, PATIENCE, cardbridge, run};
use crate::support::{ZERO_KEY, echo, hex, keyed, pattern};

fn selector() -> String {
    std::env::var("CARDBRIDGE_READER").expect("run this with tests/cross/firmware")
}

fn host(arguments: &str) -> Finished {
    let mut command = cardbridge(&format!("--reader {} {arguments}", selector()));
    command.env("CARDBRIDGE_KEY", ZERO_KEY);
    run(command)
}

#[test]
#[ignore = "needs QEMU"]
fn conform_passes_but_for_the_frames_that_its_buffer_rules_out() {
    let report: Value = host("conform --json --timeout 10").ok().parse().unwrap();
    let others =
        report["checks"].as_array().unwrap().iter().filter(|check| check["verdict"] != "pass");
    let others: Vec<_> =
        others.map(|check| format!("{} {}", check["verdict"], check["name"])).collect();
    assert_eq!(others, [r#""skip" "direct.length.large""#, r#""skip" "ccid.length.large""#]);
}

#[test]
#[ignore = "needs QEMU"]
fn a_long_frame_noise_and_a_stalled_host_get_an_error_and_leave_it_working() {
    let long = [&hex("16 005E1000 00")[..], &[0x16; 0x1001]].concat();
    for (bytes, error) in
        [(long, 0xF8), (hex("00FF 16 005E0001 00AA55 1234"), 0xF7), (hex("16 005E0040 00AA"), 0xF7)]
    {
        let (mut line, mut answer) = (TcpStream::connect(&selector()[4..]).unwrap(), [0; 7]);
        line.set_read_timeout(Some(PATIENCE)).unwrap();
        line.write_all(&bytes).unwrap();
        line.read_exact(&mut answer).unwrap();
        assert_eq!(answer[5], error);
        // The answer to a ping shows that all before it has been read.
        line.write_all(&hex("16 0000000000 00")).unwrap();
        line.read_exact(&mut answer).unwrap();
        assert_eq!(answer[..], hex("16 8000000000 80"));
        drop(line);
        assert_eq!(host("apdu 8001000001AA").ok(), "AA9000\n");
    }
    host(&format!("apdu 80010000000400{}", "AB".repeat(1024))).fails(3, "too long for its buffer");
}

/// It is the last by name, so the marks of the other tests are in its figures too.
#[tokio::test]
#[ignore = "needs QEMU"]
async fn with_both_sessions_and_every_size_it_keeps_within_its_memory() {
    for protocol in [Protocol::Ccid, Protocol::Direct] {
        let reader = Reader::open(&selector(), keyed().protocol(protocol)).await.unwrap();
        let (mut events, mut card) =
            (reader.events(), reader.slot(0).unwrap().connect().await.unwrap());
        for step in 0..60 {
            let data = pattern(509 - step * 211 % 500, 0);
            assert_eq!(card.transmit(&echo(&data)).await.unwrap().data, data);
        }
        reader.instruction(0x58, 0xF1, &[0]).await.unwrap();
        assert!(matches!(events.next().await, Some(Event::CardRemoved { slot: 0, .. })));
        reader.instruction(0x58, 0xF1, &[1]).await.unwrap();
        assert!(matches!(events.next().await, Some(Event::CardInserted { slot: 0, .. })));

        let used = reader.instruction(0x58, 0x20, &[0xF0]).await.unwrap().1;
        let [heap, stack] = [0, 2].map(|at| u16::from_be_bytes([used[at], used[at + 1]]));
        println!("after {protocol}: at most {heap} bytes of heap, and {stack} of stack");
        // The heap has 10 KiB, and the stack a little under 6.
        assert!(heap <= 9 * 1024 && stack <= 5 * 1024 + 512);
        reader.close().await;
    }
}

//! What the CCID specification 1.1 allows or demands, and the simulator does not do by itself.

use cardbridge::transport::Fragment;
use cardbridge::{ApduChannel, Endpoint, ErrorKind, Options, Protocol, Reader};
use device_sim::{Config, Simulator};

use crate::support::line::Line;
use crate::support::{echo, hex};

async fn open_simulator() -> Simulator {
    let mut config = Config::with_cards(["echo"]).unwrap();
    config.open = true;
    Simulator::start(config).await.unwrap()
}

/// Section 6.2.1. Each block is bStatus, bError, bChainParameter and data.
#[tokio::test(start_paused = true)]
async fn a_response_in_blocks_is_joined_and_a_part_never_passes_for_it() {
    for (blocks, expected) in [
        (&["000001 0102", "000003 0390", "000002 00"][..], Ok(hex("0102039000"))),
        (&["000001 9000", "000000 9000"], Err(ErrorKind::Protocol)),
        (&["000001 9000", "000003"], Err(ErrorKind::Protocol)),
        (&["000001 9000", "40E000"], Err(ErrorKind::Protocol)),
        (&["000001 9000", "42FE00"], Err(ErrorKind::CardRemoved)),
        (&["000002 9000"], Err(ErrorKind::Protocol)),
        (
            &[&["000001 00"][..], &["000003 0000000000000000"; 9000]].concat(),
            Err(ErrorKind::Protocol),
        ),
    ] {
        let (line, meddler) = Line::to(&open_simulator().await).await;
        let options = Options::default().protocol(Protocol::Ccid).allow_plain(true);
        let reader = Reader::with_transport(line, options).await.unwrap();
        let mut card = reader.slot(0).unwrap().connect().await.unwrap();
        let mut blocks =
            blocks.iter().map(|block| hex(block)).enumerate().collect::<Vec<_>>().into_iter();
        meddler.set(move |command| {
            let (number, block) = blocks.next().unwrap();
            if number > 0 {
                assert_eq!(
                    [&command.bytes[..6], &command.bytes[7..]],
                    [hex("6F0000000000"), hex("001000")]
                );
            }
            let len = block.len() as u8 - 3;
            let frame = [&[0x80, len, 0, 0, 0, 0, command.bytes[6]], &block[..]].concat();
            vec![Fragment::new(Protocol::Ccid, Endpoint::Response, frame)]
        });
        let result = card.transmit(&echo(&[1])).await;
        let error = result.as_ref().err();
        assert!(error.is_none_or(|error| error.may_have_run()), "{error:?}");
        assert_eq!(result.map(|response| response.into_bytes()).map_err(|e| e.kind()), expected);
    }
}

/// Sections 6.1.4 and 6.2.6, and the table of section 6.1.
#[tokio::test(start_paused = true)]
async fn the_simulator_refuses_what_it_lacks_in_the_right_message() {
    let mut host = open_simulator().await.connect().await;
    for (command, answer) in [
        ("62 00000000 0001 000000", "80 08000000 0001 000000 3B84016563686F84"),
        ("6F 04000000 0002 000100 80010000", "80 00000000 0002 400800"),
        ("69 00000000 0003 000000", "80 00000000 0003 400000"),
        ("73 00000000 0004 000000", "84 00000000 0004 400000"),
    ] {
        host.write(Protocol::Ccid, hex(command)).await;
        assert_eq!(host.read().await.unwrap().bytes, hex(answer));
    }
}

//! Finds out which protocols are on a serial line, and waits for a board that is still booting.
//!
//! A reader ignores the protocol that it lacks, and waiting a whole timeout for that would slow every
//! command down. Many boards restart when their port is opened, and lose what comes meanwhile. So the
//! questions are repeated until one is answered. None of them changes anything in the reader.

use std::time::Duration;

use cardbridge_runtime::{Instant, timeout_at};
use secure_msg::direct::{Message, class, control, protocol, register};
use secure_msg::line_control::Control;
use secure_msg::stream::Packet;
use secure_msg::{Endpoint, Protocol};
use tokio::io::{AsyncRead, AsyncWrite};

use super::interface::Transport;
use super::stream::Stream;
use crate::Result;

/// How long a protocol's answer is waited for before the line is used for the other.
const TURN: Duration = Duration::from_millis(150);
/// How often a silent line is asked again.
const ROUND: Duration = Duration::from_millis(500);

/// Sets the stream's protocols to those that answer within `limit`.
pub(super) async fn find_protocols<L: AsyncRead + AsyncWrite + Unpin + Send>(
    stream: &mut Stream<L>,
    limit: Duration,
) -> Result<()> {
    let mut survey = Survey { stream, pings: 0, heard: Answers::default() };
    let deadline = Instant::now() + limit;
    while Instant::now() < deadline {
        if survey.round(deadline).await? == Round::Settled {
            break;
        }
    }
    survey.pass_late_pings(Instant::now() + limit).await?;
    let heard = survey.heard;
    stream.capabilities.direct = heard.direct > 0;
    stream.capabilities.ccid = heard.ccid > 0;
    Ok(())
}

struct Survey<'a, L> {
    stream: &'a mut Stream<L>,
    /// How many PINGs have left.
    pings: u32,
    heard: Answers,
}

/// How many answers have come.
#[derive(Clone, Copy, Default)]
struct Answers {
    direct: u32,
    ccid: u32,
    /// Whether the last of Direct's was in another class than PING's.
    is_past_pings: bool,
}

#[derive(PartialEq, Eq)]
enum Round {
    Settled,
    AskAgain,
}

impl<L: AsyncRead + AsyncWrite + Unpin + Send> Survey<'_, L> {
    async fn round(&mut self, deadline: Instant) -> Result<Round> {
        let end_of_round = deadline.min(Instant::now() + ROUND);
        for protocol in [Protocol::Ccid, Protocol::Direct] {
            self.ask(protocol).await?;
            self.listen(Instant::now() + TURN, |heard| heard.of(protocol) > 0).await?;
        }
        self.listen(end_of_round, |heard| heard.direct + heard.ccid > 0).await?;
        match (self.heard.direct, self.heard.ccid) {
            (0, 0) => Ok(Round::AskAgain),
            (_, 0) => self.confirm_alone(Protocol::Direct).await,
            (0, _) => self.confirm_alone(Protocol::Ccid).await,
            _ => Ok(Round::Settled),
        }
    }

    /// A reader answers in order. So once the protocol that is there has answered a second time, the
    /// other has had its turn, however slow the line is. Noise does not answer a second time.
    async fn confirm_alone(&mut self, protocol: Protocol) -> Result<Round> {
        let before = self.heard.of(protocol);
        self.ask(protocol).await?;
        self.listen(Instant::now() + ROUND, |heard| heard.of(protocol) > before).await?;
        if self.heard.of(protocol) == before {
            return Ok(Round::AskAgain);
        }
        // CCID is asked first in a round, so the boot may have ended just after its question.
        if self.heard.ccid == 0 {
            self.ask(Protocol::Ccid).await?;
        }
        self.listen(Instant::now() + TURN, |heard| heard.direct > 0 && heard.ccid > 0).await?;
        Ok(Round::Settled)
    }

    /// A PING that has no answer was lost, or waits in the reader. Its late answer would be taken for
    /// that of the session's first command. An answer in another class shows that none is to come.
    /// A late answer of CCID's needs no such care, since it names its request.
    async fn pass_late_pings(&mut self, deadline: Instant) -> Result<()> {
        if self.heard.direct == 0 || self.heard.direct >= self.pings {
            return Ok(());
        }
        let address = register::PROFILE.to_be_bytes();
        self.heard.is_past_pings = false;
        self.send(Message::command(class::CONTROL, control::READ_REGISTER, &address)).await?;
        self.listen(deadline, |heard| heard.is_past_pings).await
    }

    async fn ask(&mut self, protocol: Protocol) -> Result<()> {
        if protocol == Protocol::Ccid {
            self.stream.queue_request(Control::STATUS);
            return self.stream.flush().await;
        }
        self.pings += 1;
        self.send(Message::command(class::PROTOCOL, protocol::PING, &[])).await
    }

    async fn send(&mut self, command: Message<'_>) -> Result<()> {
        self.stream.write(Protocol::Direct, &command.encode().expect("it is short")).await
    }

    async fn listen(
        &mut self,
        deadline: Instant,
        is_enough: impl Fn(Answers) -> bool,
    ) -> Result<()> {
        while !is_enough(self.heard) && Instant::now() < deadline {
            let Ok(packet) = timeout_at(deadline, self.stream.next_packet()).await else { break };
            match packet? {
                Packet::Frame(Protocol::Direct, Endpoint::Response, frame) => {
                    // The class is readable in a sealed frame too.
                    let class = frame.get(1).copied();
                    // A card that still works for an earlier host asks for time, which answers no PING.
                    if class != Some(class::CC) {
                        self.heard.direct += 1;
                        self.heard.is_past_pings = class == Some(class::CONTROL);
                    }
                }
                Packet::ControlReply(_) => self.heard.ccid += 1,
                _ => {}
            }
        }
        Ok(())
    }
}

impl Answers {
    fn of(self, protocol: Protocol) -> u32 {
        if protocol == Protocol::Direct { self.direct } else { self.ccid }
    }
}

#[cfg(test)]
mod tests {
    use cardbridge_runtime::{sleep, timeout};
    use secure_msg::direct::Status;
    use secure_msg::stream::Decoder;
    use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex};

    use super::super::stream::Medium;
    use super::*;

    const LIMIT: Duration = Duration::from_secs(5);

    /// A board with both protocols. It keeps what comes while it boots, as one with USB of its own does.
    async fn board(mut line: DuplexStream, boot_time: Duration, answer_time: Duration) {
        sleep(boot_time).await;
        let mut decoder = Decoder::default();
        while let Ok(byte) = line.read_u8().await {
            decoder.handle_bytes(&[byte]);
            let answer = match decoder.poll_packet().unwrap() {
                Some(Packet::Frame(protocol, _, frame)) => {
                    let class = Message::parse(&frame).unwrap().class;
                    let response = Message::response(class, Status::DONE, &[]).encode().unwrap();
                    Packet::Frame(protocol, Endpoint::Response, response)
                }
                Some(_) => Packet::ControlReply(Control::STATUS.encode()),
                None => continue,
            };
            sleep(answer_time).await;
            let mut bytes = Vec::new();
            answer.encode(&mut bytes);
            line.write_all(&bytes).await.unwrap();
        }
    }

    async fn surveyed(boot_time: Duration, answer_time: Duration) -> Stream<DuplexStream> {
        let (hosts_end, boards_end) = duplex(4096);
        tokio::spawn(board(boards_end, boot_time, answer_time));
        let mut stream = Stream::new(hosts_end, Medium::Serial);
        find_protocols(&mut stream, LIMIT).await.unwrap();
        assert!(stream.capabilities.direct && stream.capabilities.ccid);
        stream
    }

    #[tokio::test(start_paused = true)]
    async fn a_board_that_is_up_is_not_waited_for() {
        let start = Instant::now();
        surveyed(Duration::ZERO, Duration::ZERO).await;
        assert_eq!(start.elapsed(), Duration::ZERO);
    }

    #[tokio::test(start_paused = true)]
    async fn a_sign_of_life_for_an_earlier_host_is_not_taken_for_an_answer() {
        let (hosts_end, mut boards_end) = duplex(4096);
        let sign = [&[0xA0, class::CC, 0, 24][..], &[0x55; 24]].concat();
        assert!(Protocol::Direct.is_sealed(&sign));
        let mut bytes = Vec::new();
        Packet::Frame(Protocol::Direct, Endpoint::Response, sign).encode(&mut bytes);
        boards_end.write_all(&bytes).await.unwrap();
        tokio::spawn(board(boards_end, Duration::ZERO, Duration::from_millis(10)));
        let mut stream = Stream::new(hosts_end, Medium::Serial);
        find_protocols(&mut stream, LIMIT).await.unwrap();
        assert!(timeout(LIMIT, stream.read()).await.is_err());
    }

    #[tokio::test(start_paused = true)]
    async fn no_answer_to_a_repeated_question_is_left_for_the_session() {
        for (boot_time, answer_time) in [(2000, 0), (2000, 200), (0, 700)] {
            let millis = Duration::from_millis;
            let mut stream = surveyed(millis(boot_time), millis(answer_time)).await;
            let left = timeout(10 * LIMIT, stream.read()).await;
            assert!(left.is_err(), "{boot_time} ms, {answer_time} ms: {left:?}");
        }
    }
}

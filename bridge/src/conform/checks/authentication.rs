use std::collections::BTreeSet;

use secure_msg::auth::{self, AwaitProof};
use secure_msg::direct::{Status, class, protocol};
use secure_msg::{Key, KeyIndex};

use super::common::{differs, harmless, require, require_refusal, require_status, working_session};
use crate::conform::frames::Answer;
use crate::conform::probe::Probe;
use crate::conform::stop::{Result, Stop};
use crate::system::random;

checks! {
    "auth.challenge", Vendor, "AUTHENTICATE is answered with status FF and one block", challenge;
    "auth.proof", Vendor, "the right answer gets status 00 and the host's nonce, rotated and ciphered", proof;
    "auth.wrong-key", Safety, "an answer made with another key is refused", wrong_key;
    "auth.wrong-key-status", Inferred, "a wrong key gets status F6", wrong_key_status;
    "auth.whole-nonce", Safety, "every byte of the reader's nonce is compared", whole_nonce;
    "auth.unrotated-nonce", Vendor, "the reader's own challenge is no answer to it", unrotated_nonce;
    "auth.short-answer", Safety, "an answer that is cut short is refused", short_answer;
    "auth.answer-first", Safety, "an answer with no challenge before it is refused", answer_first;
    "auth.answer-twice", Safety, "an answer counts once", answer_twice;
    "auth.older-challenge", Safety, "a new challenge voids the one before", older_challenge;
    "auth.second-guess", Ours, "a wrong answer voids the challenge", second_guess;
    "auth.fresh-nonces", Safety, "no challenge repeats, not on a new connection either", fresh_nonces;
    "auth.unknown-key", Inferred, "a key index other than 00 and 01 is refused", unknown_key;
    "auth.again", Ours, "a plain AUTHENTICATE is accepted during a session", again;
    "auth.old-keys", Safety, "a new authentication voids the keys before it", old_keys;
    "auth.half-way", Ours, "no sealed command is run between challenge and answer", half_way;
}

async fn offer(probe: &mut Probe<'_>, answer: &[u8]) -> Result<Option<Answer>> {
    probe.sealer = None;
    let command = probe.command(class::PROTOCOL, protocol::FOLLOWING, answer)?;
    probe.provoke(&command).await
}

async fn require_refused_answer(
    probe: &mut Probe<'_>,
    answer: &[u8],
    what: &str,
) -> Result<Option<Answer>> {
    let reply = match offer(probe, answer).await {
        // A sealed refusal, under keys that this check does not hold.
        Err(Stop::Odd(_)) => None,
        reply => reply?,
    };
    require(
        reply.as_ref().is_none_or(|reply| reply.status != Status::DONE),
        format!("the reader took {what}"),
    )?;
    Ok(reply)
}

async fn challenge(probe: &mut Probe<'_>) -> Result {
    probe.challenge().await.map(drop)
}

async fn proof(probe: &mut Probe<'_>) -> Result {
    probe.authenticate().await.map(drop)
}

async fn answer_with_wrong_key(probe: &mut Probe<'_>) -> Result<Option<Answer>> {
    let challenge = probe.raw_challenge().await?;
    let (_, answer) = AwaitProof::new(&Key::new(random()?), random()?, &challenge.data)?;
    require_refused_answer(probe, &answer, "an answer made with a random key").await
}

async fn wrong_key(probe: &mut Probe<'_>) -> Result {
    answer_with_wrong_key(probe).await.map(drop)
}

async fn wrong_key_status(probe: &mut Probe<'_>) -> Result {
    match answer_with_wrong_key(probe).await? {
        Some(reply) => require_status(&reply, Status::AUTHENTICATION),
        None => differs("the reader gave no status"),
    }
}

async fn whole_nonce(probe: &mut Probe<'_>) -> Result {
    use aes::cipher::{BlockCipherDecrypt, BlockCipherEncrypt, KeyInit};
    let cipher = aes::Aes128::new(probe.key.expose().into());
    for at in 0..16 {
        let (_, mut answer) = probe.challenge().await?;
        let nonce = &mut answer.as_chunks_mut::<16>().0[1];
        cipher.decrypt_block(nonce.into());
        nonce[at] ^= 1;
        cipher.encrypt_block(nonce.into());
        require_refused_answer(probe, &answer, &format!("its nonce with byte {at} changed"))
            .await?;
    }
    Ok(())
}

async fn unrotated_nonce(probe: &mut Probe<'_>) -> Result {
    let challenge = probe.raw_challenge().await?.data;
    require_refused_answer(probe, &challenge.repeat(2), "its own challenge as the answer")
        .await
        .map(drop)
}

async fn short_answer(probe: &mut Probe<'_>) -> Result {
    for len in [0, 16, 31] {
        let (_, answer) = probe.challenge().await?;
        require_refused_answer(probe, &answer[..len], &format!("an answer of {len} bytes")).await?;
    }
    Ok(())
}

async fn answer_first(probe: &mut Probe<'_>) -> Result {
    use aes::cipher::{BlockCipherEncrypt, KeyInit};
    // What would be right if the reader's nonce were still all zeros.
    let mut zeros = [0; 16];
    aes::Aes128::new(probe.key.expose().into()).encrypt_block((&mut zeros).into());
    answer_with_wrong_key(probe).await?;
    probe.disconnect().await;
    require_refused_answer(probe, &zeros.repeat(2), "an answer to no challenge").await.map(drop)
}

async fn answer_twice(probe: &mut Probe<'_>) -> Result {
    let (_, answer) = probe.challenge().await?;
    require_status(&probe.ask(class::PROTOCOL, protocol::FOLLOWING, &answer).await?, Status::DONE)?;
    // The first repeat may only end the session.
    for _ in 0..2 {
        require_refused_answer(probe, &answer, "the same answer again").await?;
    }
    Ok(())
}

async fn older_challenge(probe: &mut Probe<'_>) -> Result {
    let (_, answer) = probe.challenge().await?;
    probe.challenge().await?;
    require_refused_answer(probe, &answer, "the answer to an older challenge").await.map(drop)
}

async fn second_guess(probe: &mut Probe<'_>) -> Result {
    let (_, answer) = probe.challenge().await?;
    require_refused_answer(probe, &random::<32>()?, "a random answer").await?;
    require_refused_answer(probe, &answer, "a second answer to one challenge").await.map(drop)
}

async fn fresh_nonces(probe: &mut Probe<'_>) -> Result {
    let mut seen = BTreeSet::new();
    for number in 1..=24 {
        if number % 12 == 1 {
            probe.disconnect().await;
        }
        let is_new = seen.insert(probe.raw_challenge().await?.data);
        require(is_new, format!("challenge {number} repeats an earlier one"))?;
    }
    Ok(())
}

async fn unknown_key(probe: &mut Probe<'_>) -> Result {
    probe.challenge().await?;
    let reply =
        probe.ask(class::PROTOCOL, protocol::AUTHENTICATE, &[auth::MODE_AES128, 0x7F]).await?;
    require(![Status::FOLLOWING, Status::DONE].contains(&reply.status), "key 7F got a challenge")
}

async fn again(probe: &mut Probe<'_>) -> Result {
    probe.authenticate().await?;
    let command =
        probe.command(class::PROTOCOL, protocol::AUTHENTICATE, &auth::request(KeyIndex::User))?;
    let reply = probe.provoke(&command).await?;
    require(reply.is_some_and(|reply| reply.status == Status::FOLLOWING), "it gave no challenge")
}

async fn next_of_a_session(probe: &mut Probe<'_>) -> Result<Vec<u8>> {
    working_session(probe).await?;
    let command = harmless(probe)?;
    Ok(probe.seal(&command))
}

async fn old_keys(probe: &mut Probe<'_>) -> Result {
    let old = next_of_a_session(probe).await?;
    probe.authenticate().await?;
    require_refusal(probe, &old, "a command sealed for the session before").await.map(drop)
}

async fn half_way(probe: &mut Probe<'_>) -> Result {
    let old = next_of_a_session(probe).await?;
    let sealer = probe.sealer.take();
    probe.challenge().await?;
    probe.sealer = sealer;
    require_refusal(probe, &old, "a command of the old session after a new challenge")
        .await
        .map(drop)
}

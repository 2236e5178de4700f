//! APDUs from a file and the command line, and the printing of their responses.

use std::path::Path;

use cardbridge::files::text::{self, Text, bad};
use cardbridge::script::{self, Manner, Step};
use cardbridge::{ApduChannel, ErrorKind, Result};
use secure_msg::hex::{self, Hex};
use serde_json::json;

use super::output::{keep_pace, note, say};
use super::progress;

const MAX_SCRIPT: u64 = 64 * 1024 * 1024;

pub(crate) struct Script(script::Script);

impl Script {
    /// Reads all of it, so that a bad line stops it before its first APDU.
    pub(crate) fn read(file: Option<&Path>, typed: &[String], is_raw: bool) -> Result<Self> {
        let text = match file {
            Some(path) => text::decode(&text::read(path, MAX_SCRIPT)?),
            None => Text::default(),
        };
        let manner = if is_raw { Manner::Raw } else { Manner::Checked("--raw") };
        let text_len = typed.iter().chain([&*text]).map(String::len).sum();
        let mut steps = script::Script::new(manner, text_len);
        if let Some(remark) = steps.push_file(&text::name(file.unwrap_or(Path::new(""))), &text)? {
            note(format_args!("note: {remark}"));
        }
        for (number, text) in (1..).zip(typed) {
            let source = format!("APDU {number} of the command line");
            steps.push(&source, &hex::parse(text).map_err(|cause| bad(&source, cause))?)?;
        }
        if steps.apdu_count() == 0 {
            return Err(
                ErrorKind::Usage.with("there is no APDU to send: give HEX, or a --file with some")
            );
        }
        Ok(Self(steps))
    }

    /// `reset` powers the card anew, and opens whatever the APDUs go through.
    pub(crate) async fn send<C: ApduChannel>(
        &self,
        reset: impl AsyncFn() -> Result<C>,
        json: bool,
    ) -> Result<()> {
        let mut card = reset().await?;
        let (mut number, count) = (0, self.0.apdu_count());
        for step in self.0.steps() {
            let Step::Apdu(apdu) = step else {
                card = reset().await?;
                continue;
            };
            number += 1;
            progress::show(format_args!("APDU {number} of {count}"));
            let in_place = |error: cardbridge::Error| error.context(format_args!("APDU {number}"));
            let response = apdu.send(&mut card).await.map_err(in_place)?;
            let (data, status) = (Hex(&response.data), response.status);
            if json {
                say(json!({ "data": data.to_string(), "status": status.to_string() }))?;
            } else {
                say(format_args!("{data}{status}"))?;
            }
            keep_pace().await?;
            if let Some(expected) = apdu.expected {
                script::check_answer(&response, expected).map_err(in_place)?;
            }
        }
        Ok(())
    }
}

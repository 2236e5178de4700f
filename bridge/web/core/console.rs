//! What an APDU console needs: scripts, and a trace's eye for secrets.

use cardbridge::script::{self, Manner, Script, Step};
use cardbridge::{Response, StatusWord};
use cardbridge_trace::ApduWatch;
use wasm_bindgen::prelude::*;
use zeroize::Zeroizing;

use crate::errors;
use crate::values::{array, bytes};

/// Reads all of a script. It throws an error's facts.
#[wasm_bindgen(js_name = parseScript)]
pub fn parse_script(text: String, name: &str, is_raw: bool) -> Result<JsValue, JsValue> {
    let text = Zeroizing::new(text);
    let manner = if is_raw { Manner::Raw } else { Manner::Checked("the raw mode") };
    let mut script = Script::new(manner, text.len());
    let note = script.push_file(&name, &text).map_err(errors::to_js)?;
    let steps = script.steps().map(|step| match step {
        Step::Reset => object! { "kind": "reset" },
        Step::Apdu(apdu) => object! {
            "kind": "apdu",
            "apdu": bytes(apdu.bytes),
            "expected": apdu.expected,
            "goesAlone": apdu.goes_alone,
        },
    });
    Ok(object! { "steps": array(steps), "note": note })
}

/// Throws an error's facts if the response is none of those that a step expects.
#[wasm_bindgen(js_name = checkAnswer)]
pub fn check_answer(data: Vec<u8>, status: u16, expected: &str) -> Result<(), JsValue> {
    script::check_answer(&Response::new(data, StatusWord(status)), expected).map_err(errors::to_js)
}

/// What `ApduWatch` in the TypeScript calls.
#[wasm_bindgen]
#[derive(Default)]
pub struct WatchCore(ApduWatch);

#[wasm_bindgen]
impl WatchCore {
    /// It has seen nothing yet.
    #[wasm_bindgen(constructor)]
    pub fn new() -> Self {
        Self::default()
    }

    /// An APDU's name, and whether it or its answer may hold a secret.
    pub fn command(&mut self, slot: u8, apdu: Vec<u8>) -> JsValue {
        let note = self.0.handle_command(slot, &Zeroizing::new(apdu));
        object! { "name": note.name, "isSecret": note.is_secret }
    }

    /// Takes the answer to that APDU, with its status word.
    pub fn response(&mut self, slot: u8, response: Vec<u8>) {
        self.0.handle_response(slot, &Zeroizing::new(response));
    }
}

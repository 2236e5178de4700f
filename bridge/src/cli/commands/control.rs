//! `control`: the reader's own instructions.

use std::time::Duration;

use cardbridge::{ErrorKind, Reader, Result, Setting};
use secure_msg::direct::{Status, class, register};
use secure_msg::hex::Hex;
use serde_json::{Value, json};

use crate::context::Context;
use crate::io::output::{note, say, table};
use crate::io::values::bytes;

const RESET_NOTE: &str = "It counts from the next reset: run `cardbridge --admin control reset`.";

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Set the LED
    Led {
        /// RRGGBB in hex, or red, green, blue, white or off
        #[arg(value_parser = colour)]
        colour: [u8; 3],
    },
    /// Sound the buzzer
    Buzzer {
        /// For how long
        #[arg(default_value_t = 200)]
        milliseconds: u16,
    },
    /// Have the reader show itself
    Wink,
    /// Print the battery's charge in percent
    Battery,
    /// Print the reader's settings
    Get {
        /// One setting, or a group: profile, slots, security or ble [default: all]
        name: Option<String>,
    },
    /// Change a setting; it needs --admin, and counts from the next reset
    Set {
        /// Its name, as `control get` shows it
        name: String,
        /// Its new value
        value: String,
    },
    /// Print a configuration register in hex
    ReadRegister {
        /// Its address in hex, or profile, slots, security, lock-out or ble
        #[arg(value_parser = register)]
        address: u16,
    },
    /// Write a configuration register; it needs --admin
    WriteRegister {
        /// Its address in hex, or profile, slots, security, lock-out or ble
        #[arg(value_parser = register)]
        address: u16,
        /// Its value in hex; "" erases it
        #[arg(value_parser = bytes)]
        value: Box<[u8]>,
    },
    /// Restart the reader
    Reset,
    /// Run any instruction, and print its status and data in hex
    Raw {
        /// The class in hex
        #[arg(value_parser = byte)]
        class: u8,
        /// The instruction in hex
        #[arg(value_parser = byte)]
        instruction: u8,
        /// The data in hex
        #[arg(value_parser = bytes, default_value = "")]
        data: Box<[u8]>,
    },
}

pub(crate) async fn run(context: &Context, command: &Command) -> Result<()> {
    let reader = context.open().await?;
    let print = |text: String, facts| if context.json { say(facts) } else { say(text) };
    match *command {
        Command::Led { colour } => reader.set_led(colour).await,
        Command::Buzzer { milliseconds } => {
            reader.beep(Duration::from_millis(milliseconds.into())).await
        }
        Command::Wink => reader.wink().await,
        Command::Battery => match reader.battery().await? {
            Some(percent) => print(percent.to_string(), json!({ "battery": percent })),
            None => Err(ErrorKind::Unsupported.with("the reader tells of no battery")),
        },
        Command::ReadRegister { address } => {
            let value = Hex(&reader.read_register(address).await?).to_string();
            print(value.clone(), json!({ "value": value }))
        }
        Command::WriteRegister { address, ref value } => {
            reader.write_register(address, value).await?;
            note(RESET_NOTE);
            Ok(())
        }
        Command::Get { ref name } => get(context, &reader, name.as_deref()).await,
        Command::Set { ref name, ref value } => {
            let settings = Setting::matching(name)?;
            let [setting] = settings[..] else {
                let names: Vec<_> = settings.iter().map(|setting| setting.name()).collect();
                return Err(ErrorKind::Usage
                    .with(format!("{name} is a group: name one of {}", names.join(", "))));
            };
            reader.change_setting(setting, value).await?;
            note(RESET_NOTE);
            Ok(())
        }
        Command::Reset => reader.restart().await,
        Command::Raw { class, instruction, ref data } => {
            let (status, data) = reader.instruction(class, instruction, data).await?;
            let code = format!("{status:02X}");
            let data = Hex(&data).to_string();
            print(
                format!("{code} {data}").trim_end().into(),
                json!({ "status": code, "data": data }),
            )?;
            if Status(status) != Status::DONE && class != class::ECHO {
                return Err(reader.refusal(status));
            }
            Ok(())
        }
    }
}

async fn get(context: &Context, reader: &Reader, name: Option<&str>) -> Result<()> {
    let settings = match name {
        Some(name) => Setting::matching(name)?,
        None => Setting::all().iter().collect(),
    };
    let mut rows = Vec::new();
    for setting in settings {
        rows.push([
            setting.name().into(),
            reader.setting(setting).await?,
            setting.meaning().into(),
        ]);
    }
    match &rows[..] {
        _ if context.json => {
            say(rows.into_iter().map(|[name, value, _]| (name, value)).collect::<Value>())
        }
        [[_, value, _]] => say(value),
        _ => table(rows),
    }
}

fn colour(text: &str) -> Result<[u8; 3], &'static str> {
    let digits = match &text.to_lowercase()[..] {
        "red" => "FF0000",
        "green" => "00FF00",
        "blue" => "0000FF",
        "white" => "FFFFFF",
        "off" => "000000",
        _ => text.trim_start_matches('#'),
    };
    let bytes = bytes(digits).ok().and_then(|bytes| bytes[..].try_into().ok());
    bytes.ok_or("write RRGGBB, red, green, blue, white or off")
}

fn register(text: &str) -> Result<u16, &'static str> {
    Ok(match &text.to_lowercase()[..] {
        "profile" => register::PROFILE,
        "slots" => register::SLOT_ORDER,
        "security" => register::SECURITY,
        "lock-out" => register::LOCK_OUT,
        "ble" => register::BLE_OPTIONS,
        _ => number(text)
            .ok_or("write up to 4 hex digits, or profile, slots, security, lock-out or ble")?,
    })
}

fn byte(text: &str) -> Result<u8, &'static str> {
    number(text).and_then(|value| value.try_into().ok()).ok_or("write 2 hex digits")
}

fn number(text: &str) -> Option<u16> {
    u16::from_str_radix(text.to_lowercase().trim_start_matches("0x"), 16).ok()
}

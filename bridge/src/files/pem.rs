//! The blocks of a PEM or DER file, and what to say of a file that is something else.

use std::path::Path;

use secure_msg::tlv;

use super::Remark;
use super::text::{self, Bytes, Text, bad};
use crate::{Result, printable};

const MAX_FILE: u64 = 1 << 20;
const BEGIN: &str = "-----BEGIN ";
const END: &str = "-----END ";
const DASHES: &str = "-----";
/// The length of a line of base64 in RFC 7468.
const LINE_LEN: usize = 64;
const SEQUENCE: u16 = 0x30;
const PKCS7_SIGNED_DATA: [u8; 11] =
    [0x06, 0x09, 0x2A, 0x86, 0x48, 0x86, 0xF7, 0x0D, 0x01, 0x07, 0x02];

pub(super) struct Block {
    /// `None` in a DER file.
    pub(super) label: Option<String>,
    pub(super) der: Bytes,
}

/// The blocks that are `wanted`, each with its number. The user is told of every other.
pub(super) fn blocks(
    path: &Path,
    what: &str,
    is_wanted: impl Fn(&str) -> bool,
    remark: Remark,
) -> Result<Vec<(usize, Block)>> {
    let (wanted, others): (Vec<_>, Vec<_>) = (1..)
        .zip(read(path)?)
        .partition(|(_, block)| block.label.as_deref().is_none_or(&is_wanted));
    let labels: Vec<_> = others.into_iter().filter_map(|(_, block)| block.label).collect();
    let file = text::name(path);
    let labels = labels.join(", ");
    if wanted.is_empty() {
        return Err(bad(file, format_args!("it holds no whole {what}, only: {labels}")));
    }
    if !labels.is_empty() {
        remark(format!(
            "note: {file} is read for a {what}, so these blocks of it are not used for that: \
             {labels}"
        ));
    }
    Ok(wanted)
}

/// Every block, or an error: none is passed over.
fn read(path: &Path) -> Result<Vec<Block>> {
    let bytes = text::read(path, MAX_FILE)?;
    let file = text::name(path).to_string();
    let text = text::decode(&bytes);
    if !text.contains(BEGIN) {
        return match (other_format(&bytes, &file), tlv::parse(&bytes).as_deref()) {
            (Some(cure), _) => Err(bad(file, cure)),
            (None, Ok([(SEQUENCE, _)])) => Ok(vec![Block { label: None, der: bytes }]),
            _ => Err(bad(file, "it is neither PEM nor DER")),
        };
    }
    // Markers count wherever they stand, as `cat` puts two on one line when a file has no last line end.
    let mut uncommented = Text::new(String::with_capacity(text.len() + 1));
    text::lines(&text).for_each(|(_, line)| uncommented.extend([line, "\n"]));
    let mut parts = uncommented.split(BEGIN);
    let mut blocks = Vec::new();
    let mut between = parts.next().unwrap_or_default();
    for (number, part) in (1..).zip(parts) {
        let wrong = |cause: String| bad(format_args!("{file}, block {number}"), cause);
        if between.contains(END) {
            break;
        }
        let (label, rest) =
            part.split_once(DASHES).ok_or_else(|| wrong("its BEGIN line is damaged".into()))?;
        let shown = printable(&label.as_bytes()[..label.len().min(40)]);
        let (body, after) = rest
            .split_once(&format!("{END}{label}{DASHES}"))
            .ok_or_else(|| wrong(format!("its END {shown} line is missing, so it is cut short")))?;
        if let Some(cure) = other_label(label, body, &file) {
            return Err(wrong(cure));
        }
        let der = decode(label, body)
            .ok_or_else(|| wrong(format!("the base64 of this {shown} is damaged")))?;
        blocks.push(Block { label: Some(shown), der });
        between = after;
    }
    if between.contains(END) {
        return Err(bad(
            format_args!("{file}, block {}", blocks.len() + 1),
            "its BEGIN line is missing or damaged",
        ));
    }
    Ok(blocks)
}

/// The decoder takes only the strict form of RFC 7468. Mail, forms and editors wrap lines anew and drop
/// padding, so the block is put into that form first.
fn decode(label: &str, body: &str) -> Option<Bytes> {
    let mut strict = Text::new(String::with_capacity(2 * (label.len() + body.len() + LINE_LEN)));
    strict.extend([BEGIN, label, DASHES]);
    let digits = || body.chars().filter(|digit| !digit.is_whitespace());
    let count = digits().count();
    let padding = std::iter::repeat_n('=', count.next_multiple_of(4) - count);
    for (at, digit) in digits().chain(padding).enumerate() {
        strict.extend((at % LINE_LEN == 0).then_some('\n'));
        strict.push(digit);
    }
    strict.extend(["\n", END, label, DASHES]);
    let mut der = Bytes::new(vec![0; body.len()]);
    let len = pem_rfc7468::decode(strict.as_bytes(), &mut der).ok()?.1.len();
    der.truncate(len);
    Some(der)
}

/// What a binary file is, if it is a kind that must be converted first.
fn other_format(bytes: &[u8], file: &str) -> Option<String> {
    // The length of the outer SEQUENCE may be indefinite, which `tlv` does not read.
    let inside = match *bytes {
        [0xFE, 0xED, 0xFE, 0xED, ..] => {
            return Some(format!(
                "it is a Java key store: run `keytool -importkeystore -srckeystore {file} \
                 -destkeystore card.p12`, and then `openssl pkcs12 -in card.p12 -nodes -out \
                 card.pem`"
            ));
        }
        [0x30, length, ref rest @ ..] => rest.get(usize::from(length.saturating_sub(0x80))..)?,
        _ => return None,
    };
    match inside {
        [0x02, 0x01, 0x03, 0x30, ..] => Some(format!(
            "it is a PKCS#12 bundle: run `openssl pkcs12 -in {file} -nodes -out card.pem`, and \
             give card.pem as both certificate and key"
        )),
        _ if inside.starts_with(&PKCS7_SIGNED_DATA) => Some(format!(
            "it is a PKCS#7 bundle: run `openssl pkcs7 -inform DER -in {file} -print_certs -out \
             chain.pem`"
        )),
        _ => matches!(tlv::parse(inside).as_deref(), Ok([(SEQUENCE, _), (0x04, _)]))
            .then(|| has_passphrase(file)),
    }
}

fn other_label(label: &str, body: &str, file: &str) -> Option<String> {
    Some(match label {
        _ if label.contains("ENCRYPTED") || body.contains("Proc-Type:") => has_passphrase(file),
        "PKCS7" | "CMS" => format!(
            "it is a PKCS#7 bundle: run `openssl pkcs7 -in {file} -print_certs -out chain.pem`"
        ),
        "OPENSSH PRIVATE KEY" => format!(
            "it is an OpenSSH key: run `ssh-keygen -p -N '' -m PKCS8 -f` on a copy of {file}"
        ),
        _ => return None,
    })
}

fn has_passphrase(file: &str) -> String {
    format!("the key has a passphrase: take it off with `openssl pkey -in {file} -out card.key`")
}

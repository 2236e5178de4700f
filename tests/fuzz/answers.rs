//! What a server answers to the SmartTP card. TLS keeps the other targets from that parser, so it is
//! built in from its source.

#[path = "../../device-sim/src/cards/smarttp/answer.rs"]
mod answer;
#[path = "../../device-sim/src/cards/smarttp/url.rs"]
#[expect(dead_code, reason = "nothing is dialled")]
mod url;

/// In place of the card's pages.
mod pages {
    pub(super) const COMMON_HEADERS: &str = "";
}

use secure_msg::smarttp::card::Output;

use super::targets::Target;
use answer::{Head, Recipient};
use url::Url;

pub(crate) const TARGET: Target = ("smarttp-answer", pass);

/// Whatever the server says, the browser gets it in a sandbox, and its cookies on one path.
fn pass(input: &[u8]) {
    let Some((choice, bytes)) = input.split_first() else { return };
    let Ok(Some((head, len))) = Head::parse(bytes) else { return };
    let recipient = Recipient { is_http_1_0: choice & 1 == 0, cookie_path: Some("/mail".into()) };
    let base = Url::parse("https://mail.example/inbox").unwrap();
    let location = head.values("location").next().and_then(|location| base.join(location).ok());
    let cookies: Vec<String> = head.values("set-cookie").map(String::from).collect();
    let mut output = Output::default();
    let Ok(mut body) = head.pass(&recipient, location.as_ref(), cookies.iter(), &mut output) else {
        return;
    };

    let (passed, passed_len) = Head::parse(&output.to_browser).ok().flatten().unzip();
    // A head that is too long to read again is left unchecked.
    if let Some(passed) = passed {
        assert_eq!(passed_len, Some(output.to_browser.len()));
        assert!(passed.values("content-security-policy").eq(["sandbox; frame-ancestors 'none'"]));
        assert!(
            passed
                .values("set-cookie")
                .all(|cookie| cookie.ends_with("Path=/mail; HttpOnly; SameSite=Strict"))
        );
    }
    bytes[len..].chunks(usize::from(*choice) + 1).for_each(|part| body.pass(part, &mut output));
    let _ = (body.is_unframed(), body.handle_cut(&mut output), body.handle_close(&mut output));
}

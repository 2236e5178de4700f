//! The `https` URLs that the card can fetch.

use std::fmt;

use http::Uri;

const HTTPS: u16 = 443;
/// With its port, a host must fit the data of one PDU.
const MAX_HOST: usize = 230;

#[derive(Clone, PartialEq, Eq)]
pub(super) struct Url {
    /// In lower case. An IPv6 address has its brackets.
    host: String,
    port: u16,
    /// The path and the query.
    pub(super) target: String,
}

impl Url {
    pub(super) fn parse(text: &str) -> Result<Self, String> {
        let wrong = |cause: &str| format!("the URL {cause}: write https://HOST[:PORT]/PATH");
        let uri: Uri = text.parse().map_err(|_| wrong("cannot be read"))?;
        let (Some("https"), Some(authority)) = (uri.scheme_str(), uri.authority()) else {
            return Err(wrong("is not https"));
        };
        if authority.as_str().contains('@') {
            return Err(wrong("holds a login"));
        }
        let port = match authority.as_str().strip_prefix(authority.host()) {
            Some("") => HTTPS,
            _ => authority.port_u16().ok_or_else(|| wrong("has no valid port"))?,
        };
        if !(1..=MAX_HOST).contains(&authority.host().len()) {
            return Err(wrong("has no valid host"));
        }
        let query = uri.query().map(|query| format!("?{query}")).unwrap_or_default();
        Ok(Self {
            host: authority.host().to_ascii_lowercase(),
            port,
            target: format!("{}{query}", uri.path()),
        })
    }

    /// The URL that a `Location` header of this one's answer means.
    pub(super) fn join(&self, location: &str) -> Result<Self, String> {
        let has_scheme =
            location.split(['/', '?', '#']).next().is_some_and(|first| first.contains(':'));
        let path = self.target.split('?').next().unwrap_or_default();
        let base = match location.as_bytes() {
            _ if has_scheme => return Self::parse(location),
            [b'/', b'/', ..] => return Self::parse(&format!("https:{location}")),
            [b'/', ..] => "",
            [] | [b'?' | b'#', ..] => path,
            _ => path.trim_end_matches(|letter| letter != '/'),
        };
        Self::parse(&format!("https://{}{base}{location}", self.authority()))
    }

    /// The name that the server's certificate must have.
    pub(super) fn server_name(&self) -> &str {
        self.host.trim_matches(['[', ']'])
    }

    /// `host:port`, for the host's TCP client. Two URLs are of one server if this is the same.
    pub(super) fn address(&self) -> String {
        format!("{}:{}", self.host, self.port)
    }

    /// For the `Host` header.
    pub(super) fn authority(&self) -> String {
        if self.port == HTTPS { self.host.clone() } else { self.address() }
    }
}

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "https://{}{}", self.authority(), self.target)
    }
}

#[test]
fn a_location_is_read_as_a_browser_reads_it() {
    let base = Url::parse("https://Mail.example:8443/a/b?c=/d").unwrap();
    for (location, meant) in [
        ("x", "https://mail.example:8443/a/x"),
        ("/x?y=1#z", "https://mail.example:8443/x?y=1"),
        ("?y", "https://mail.example:8443/a/b?y"),
        ("//other.example", "https://other.example/"),
        ("HTTPS://[::1]:443/x", "https://[::1]/x"),
    ] {
        assert_eq!(base.join(location).unwrap().to_string(), meant);
    }
    for location in [
        "http://mail.example:8443/",
        "javascript:alert(1)",
        "https://mail.example@other/",
        "//a:99999/",
        "/a b",
    ] {
        assert!(base.join(location).is_err(), "{location}");
    }
}

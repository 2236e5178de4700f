//! The card as web server: one small page, and one request a session.

const MAX_REQUEST: usize = 16 * 1024;

pub(super) struct Web {
    name: String,
    pub(super) request: Vec<u8>,
    pages: u64,
}

impl Web {
    pub(super) fn new(name: &str) -> Self {
        let escape =
            |c: char| if c.is_alphanumeric() { c.into() } else { format!("&#{};", u32::from(c)) };
        Self { name: name.chars().map(escape).collect(), request: Vec::new(), pages: 0 }
    }

    /// The response, once the request's head is whole.
    pub(super) fn handle(&mut self, content: &[u8]) -> Option<Vec<u8>> {
        self.request.extend_from_slice(content);
        let mut headers = [httparse::EMPTY_HEADER; 100];
        let mut request = httparse::Request::new(&mut headers);
        let status = match request.parse(&self.request) {
            _ if self.request.len() > MAX_REQUEST => "431 Request Header Fields Too Large",
            Ok(httparse::Status::Partial) => return None,
            Err(_) => "400 Bad Request",
            Ok(_) if !matches!(request.method, Some("GET" | "HEAD")) => "405 Method Not Allowed",
            Ok(_) if request.path.and_then(|path| path.split('?').next()) != Some("/") => {
                "404 Not Found"
            }
            Ok(_) => "200 OK",
        };
        let is_head = request.method == Some("HEAD");
        let body = if status == "200 OK" { self.page() } else { format!("{status}\n") };
        let len = body.len();
        let body = if is_head { "" } else { &body };
        Some(
            format!(
                "HTTP/1.1 {status}\r\nContent-Type: text/html; charset=utf-8\r\nContent-Length: \
                 {len}\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n{body}"
            )
            .into(),
        )
    }

    fn page(&mut self) -> String {
        self.pages += 1;
        let Self { name, pages, .. } = self;
        format!(
            "<!doctype html><html lang=en><title>{name}</title><link rel=icon href=data:,><body \
             style='font:18px sans-serif;margin:3em'><h1>The card {name}</h1><p>This page comes \
             from a simulated TLS-SE card. TLS 1.3 ends inside it: the computer in between \
             carried only records that it cannot read.<p>Pages served: {pages}\n"
        )
    }
}

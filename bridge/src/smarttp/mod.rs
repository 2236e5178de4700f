//! SmartTP: the card is a web server on one of our ports, and a client of the servers that we allow it.
//!
//! It needs the feature `smarttp`.
//!
//! ```
//! use cardbridge::smarttp::{SmartTp, SmartTpOptions};
//! use cardbridge::{Options, Reader};
//! use tokio::io::{AsyncReadExt, AsyncWriteExt};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let slot = Reader::open("sim:smarttp", Options::default()).await?.slot(0)?;
//! let service = SmartTp::start(&slot, SmartTpOptions::default().allow("mail.example:443")?).await?;
//! let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await?;
//! let address = listener.local_addr()?;
//! tokio::spawn(service.serve(listener));
//!
//! let (mut browser, mut page) = (tokio::net::TcpStream::connect(address).await?, String::new());
//! browser.write_all(b"GET / HTTP/1.0\r\n\r\n").await?;
//! browser.read_to_string(&mut page).await?;
//! assert!(page.starts_with("HTTP/1.1 200 OK"));
//! # Ok(()) }
//! ```

mod browser;
mod error_page;
mod filter;
mod options;
mod provision;
mod service;
mod sessions;
mod socket;

pub use options::SmartTpOptions;
pub use provision::{Changes, Loader, Login, Visibility};
pub use service::SmartTp;

//! Streams that a library's user brings.

use std::time::Duration;

use cardbridge::share::{Share, ShareOptions};
use cardbridge::transport::on_serial_line;
use cardbridge::{ApduChannel, Key, Options, Reader};
use tokio::io::{BufStream, duplex};

use crate::support::{echo, keyed, open, pattern, simulator};

/// Like TLS, each end holds bytes back until it is flushed.
#[tokio::test(start_paused = true)]
async fn a_buffered_stream_is_flushed_at_both_ends() {
    let key = Key::new([7; 16]);
    let local = open(&simulator(&["echo"]).await, keyed()).await;
    let share = Share::start(&[local], ShareOptions::new(key.clone())).await.unwrap();
    let (near, far) = duplex(256);
    tokio::spawn(share.serve_stream(BufStream::new(far), "192.0.2.1:9".parse().unwrap()));

    let line = on_serial_line(BufStream::new(near), "a pipe", Duration::from_secs(5)).await;
    let reader = Reader::with_transport(line.unwrap(), Options::default().key(key)).await.unwrap();
    let mut card = reader.slot(0).unwrap().connect().await.unwrap();
    for data in [pattern(4, 1), pattern(20_000, 2)] {
        assert!(card.transmit(&echo(&data)).await.unwrap().data == data);
    }
}

//! What the service tells our driver, with no pcscd.

use std::time::Duration;

use cardbridge::ApduChannel;
use cardbridge_driver_socket::reply;
use tokio::time::sleep;

use crate::support::driver::DriverSlot;
use crate::support::{assert_has, echo, keep_clock_steady, keyed, open, simulator};

#[tokio::test(start_paused = true)]
async fn only_an_apdu_that_has_not_run_is_answered_with_no_card() {
    keep_clock_steady(Duration::from_millis(20));
    let simulator = simulator(&["echo,delay=60000"]).await;
    let reader = open(&simulator, keyed().reconnect(true)).await;
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("socket");
    let socket = tokio::net::UnixListener::bind(&path).unwrap();
    tokio::spawn(cardbridge::driver::serve(reader.slots().unwrap(), socket));
    let mut card = DriverSlot::connect(&path, 0).await;
    assert!(card.watch().await);
    card.power_on().await.unwrap();

    let restart = async {
        sleep(Duration::from_secs(5)).await;
        simulator.restart().await;
    };
    let (apdu, told) = (echo(b"once"), |kind: u8| format!("kind: {kind:02X},"));
    assert_has(tokio::join!(card.transmit(&apdu), restart).0.unwrap_err(), &told(reply::FAILED));
    assert_has(card.transmit(&apdu).await.unwrap_err(), &told(reply::REMOVED));
}

//! One message through a TLS-SE card, with no relay. The benchmarks use this too.

use cardbridge::{ApduChannel, Card};
use secure_msg::tls_se::{Operation, Transfer};

/// Pushes a handshake record into the card, and returns all its output.
pub(super) async fn process(card: &mut Card, record: &[u8]) -> Vec<u8> {
    let mut transfer = Transfer::new(Operation::Process, record);
    loop {
        let response = card.transmit(transfer.command()).await.unwrap();
        if let Some(output) = transfer.handle_response(response).unwrap() {
            return output.response.data;
        }
    }
}

//! Packets as Linux's USB monitor captures them. Wireshark decodes CCID only inside USB, so a capture
//! shows every reader as a USB one.

use secure_msg::Endpoint;

const HEADER_LEN: usize = 64;
const SUBMIT: u8 = b'S';
const COMPLETE: u8 = b'C';
const CONTROL: u8 = 2;
const BULK: u8 = 3;
const CONTROL_IN: u8 = 0x80;
const BULK_OUT: u8 = 0x01;
const BULK_IN: u8 = 0x82;
const GET_CONFIGURATION: [u8; 8] = [0x80, 6, 0, 2, 0, 0, 32, 0];
/// A configuration, its one interface of the smart-card class, and that interface's two endpoints.
const DESCRIPTORS: [&[u8]; 4] = [
    &[9, 2, 32, 0, 1, 1, 0, 0x80, 50],
    &[9, 4, 0, 0, 2, 0x0B, 0, 0, 0],
    &[7, 5, BULK_OUT, 2, 64, 0, 0],
    &[7, 5, BULK_IN, 2, 64, 0, 0],
];

/// The exchange from which Wireshark learns that a device speaks CCID.
pub(super) fn enumeration(device: u8) -> [Vec<u8>; 2] {
    let mut request =
        packet(Address { event: SUBMIT, transfer: CONTROL, endpoint: CONTROL_IN, device }, &[]);
    // The flag for "has a setup packet", and then that packet.
    request[14] = 0;
    request[40..48].copy_from_slice(&GET_CONFIGURATION);
    let address = Address { event: COMPLETE, transfer: CONTROL, endpoint: CONTROL_IN, device };
    [request, packet(address, &DESCRIPTORS.concat())]
}

pub(super) fn bulk(device: u8, endpoint: Endpoint, message: &[u8]) -> Vec<u8> {
    let address = match endpoint {
        Endpoint::Command => Address { event: SUBMIT, transfer: BULK, endpoint: BULK_OUT, device },
        _ => Address { event: COMPLETE, transfer: BULK, endpoint: BULK_IN, device },
    };
    packet(address, message)
}

struct Address {
    event: u8,
    transfer: u8,
    endpoint: u8,
    device: u8,
}

fn packet(Address { event, transfer, endpoint, device }: Address, data: &[u8]) -> Vec<u8> {
    let address = [event, transfer, endpoint, device];
    let request_id = u64::from_le_bytes([endpoint, device, 0, 0, 0, 0, 0, 0]);
    let bus = 1u16;
    let len = data.len() as u32;
    let flags = [b'-', if data.is_empty() { b'<' } else { 0 }];
    let time_and_status = [0; 16];
    let mut packet =
        [&request_id.to_le_bytes()[..], &address, &bus.to_le_bytes(), &flags, &time_and_status]
            .concat();
    packet.extend([len.to_le_bytes(); 2].concat());
    packet.resize(HEADER_LEN, 0);
    packet.extend(data);
    packet
}

//! Where an endpoint stands in its current frame.

use secure_msg::Protocol;

pub(super) struct Cursor {
    protocol: Protocol,
    header: Vec<u8>,
    body_left: usize,
}

impl Cursor {
    pub(super) fn new(protocol: Protocol) -> Self {
        Self { protocol, header: Vec::new(), body_left: 0 }
    }

    /// How much the frame still needs for certain; 0 between frames.
    pub(super) fn missing(&self) -> usize {
        match self.header.len() {
            0 => 0,
            len => self.protocol.header_len() - len + self.body_left,
        }
    }

    pub(super) fn is_in_plain_frame(&self) -> bool {
        self.missing() > 0 && !self.protocol.is_sealed(&self.header)
    }

    pub(super) fn advance(&mut self, mut bytes: &[u8]) {
        let header_len = self.protocol.header_len();
        while !bytes.is_empty() {
            if self.header.len() < header_len {
                let (part, rest) = bytes.split_at(bytes.len().min(header_len - self.header.len()));
                bytes = rest;
                self.header.extend_from_slice(part);
                let len = self.protocol.frame_len(&self.header).ok().flatten();
                self.body_left = len.map_or(0, |len| len - header_len);
            } else {
                let count = bytes.len().min(self.body_left);
                bytes = &bytes[count..];
                self.body_left -= count;
            }
            if self.missing() == 0 {
                self.header.clear();
            }
        }
    }
}

//! The presentation language of RFC 8446, section 3.

use super::super::engine::Failure;

/// The unread part of a message.
#[derive(Clone, Copy)]
pub(super) struct Cursor<'a>(pub(super) &'a [u8]);

impl<'a> Cursor<'a> {
    pub(super) fn take(&mut self, count: usize) -> Result<&'a [u8], Failure> {
        self.0.split_off(..count).ok_or("a handshake message is cut short".into())
    }

    /// A vector whose length takes `width` bytes.
    pub(super) fn vector(&mut self, width: usize) -> Result<&'a [u8], Failure> {
        let len = self.take(width)?.iter().fold(0, |len, &byte| len << 8 | usize::from(byte));
        self.take(len)
    }

    /// The body of a handshake message that must be of this kind, and the last one.
    pub(super) fn only_message(mut self, kind: u8) -> Result<Self, Failure> {
        let found = self.take(1)?;
        let body = self.vector(3)?;
        if found != [kind] || !self.0.is_empty() {
            return Err("a handshake message is out of turn".into());
        }
        Ok(Self(body))
    }

    /// The extensions that end a hello.
    pub(super) fn extensions(mut self) -> Result<Extensions<'a>, Failure> {
        let mut list = Self(self.vector(2)?);
        let mut found = Vec::new();
        if !self.0.is_empty() {
            return Err("bytes follow a hello's extensions".into());
        }
        while !list.0.is_empty() {
            found.push((list.take(2)?, list.vector(2)?));
        }
        Ok(Extensions(found))
    }
}

pub(super) struct Extensions<'a>(Vec<(&'a [u8], &'a [u8])>);

impl<'a> Extensions<'a> {
    pub(super) fn require(&self, kind: u8) -> Result<Cursor<'a>, Failure> {
        let mut found = self.0.iter().filter(|(found, _)| *found == [0, kind]);
        match (found.next(), found.next()) {
            (Some((_, body)), None) => Ok(Cursor(body)),
            _ => Err(format!("the hello needs extension {kind}, once").into()),
        }
    }

    /// RFC 8446, 4.2: a client refuses an extension that it did not ask for.
    pub(super) fn allow_only(&self, kinds: &[u8]) -> Result<(), Failure> {
        let is_asked = |found: &[u8]| kinds.iter().any(|&kind| found == [0, kind]);
        if self.0.iter().all(|(found, _)| is_asked(found)) {
            return Ok(());
        }
        Err("the server sent an extension that was not asked for".into())
    }

    pub(super) fn ends_with(&self, kind: u8) -> bool {
        self.0.last().is_some_and(|(found, _)| *found == [0, kind])
    }
}

pub(super) fn vector(width: usize, parts: &[&[u8]]) -> Vec<u8> {
    let body = parts.concat();
    [&(body.len() as u32).to_be_bytes()[4 - width..], &body].concat()
}

pub(super) fn extension(kind: u8, parts: &[&[u8]]) -> Vec<u8> {
    [vec![0, kind], vector(2, parts)].concat()
}

pub(super) fn message(kind: u8, parts: &[&[u8]]) -> Vec<u8> {
    [vec![kind], vector(3, parts)].concat()
}

pub(super) fn plain_record(kind: u8, content: &[u8]) -> Vec<u8> {
    [vec![kind, 3, 3], vector(2, &[content])].concat()
}

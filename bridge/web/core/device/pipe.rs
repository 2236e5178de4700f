//! A pair of web streams as a byte stream of Tokio's. `src/pipe.ts` has the other half.

use std::collections::VecDeque;
use std::io::{self, Read};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures_util::FutureExt;
use js_sys::{Promise, Uint8Array};
use send_wrapper::SendWrapper;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use wasm_bindgen::prelude::*;
use wasm_bindgen_futures::JsFuture;

use super::CloseOnDrop;
use crate::errors;
use crate::values::bytes;

#[wasm_bindgen]
extern "C" {
    /// `read` gives bytes, and `undefined` at the end.
    #[wasm_bindgen(typescript_type = "unknown")]
    pub type Streams;
    #[wasm_bindgen(method)]
    fn read(this: &Streams) -> Promise;
    #[wasm_bindgen(method)]
    fn write(this: &Streams, bytes: JsValue) -> Promise;
    #[wasm_bindgen(method, js_name = endOutput)]
    fn end_output(this: &Streams) -> Promise;
}

type Pending = Option<SendWrapper<JsFuture>>;

/// It reads only when it is asked to, and has one write under way at most, so each side keeps the
/// other's pace.
pub(crate) struct Pipe {
    streams: SendWrapper<Streams>,
    unread: VecDeque<u8>,
    reading: Pending,
    writing: Pending,
    is_output_ended: bool,
    _hold: Option<CloseOnDrop>,
}

impl Pipe {
    pub(crate) fn new(streams: Streams) -> Self {
        Self {
            streams: SendWrapper::new(streams),
            unread: VecDeque::new(),
            reading: None,
            writing: None,
            is_output_ended: false,
            _hold: None,
        }
    }

    /// The connection closes with it.
    pub(super) fn holding(self, hold: CloseOnDrop) -> Self {
        Self { _hold: Some(hold), ..self }
    }
}

fn poll_pending(pending: &mut Pending, context: &mut Context<'_>) -> Poll<io::Result<JsValue>> {
    let Some(future) = pending else { return Poll::Ready(Ok(JsValue::UNDEFINED)) };
    let outcome = ready!(future.poll_unpin(context));
    *pending = None;
    Poll::Ready(outcome.map_err(|thrown| io::Error::other(errors::from_js(thrown))))
}

fn begin(promise: Promise) -> SendWrapper<JsFuture> {
    SendWrapper::new(promise.into())
}

impl AsyncRead for Pipe {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        while this.unread.is_empty() {
            this.reading.get_or_insert_with(|| begin(this.streams.read()));
            match ready!(poll_pending(&mut this.reading, context))?.dyn_ref::<Uint8Array>() {
                Some(chunk) => this.unread = chunk.to_vec().into(),
                None => return Poll::Ready(Ok(())),
            }
        }
        let room = buffer.remaining().min(this.unread.len());
        let count = this.unread.read(buffer.initialize_unfilled_to(room))?;
        buffer.advance(count);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Pipe {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        ready!(self.as_mut().poll_flush(context))?;
        self.writing = Some(begin(self.streams.write(bytes(data))));
        Poll::Ready(Ok(data.len()))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        poll_pending(&mut self.writing, context).map_ok(drop)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if !self.is_output_ended {
            ready!(self.as_mut().poll_flush(context))?;
            self.is_output_ended = true;
            self.writing = Some(begin(self.streams.end_output()));
        }
        self.poll_flush(context)
    }
}

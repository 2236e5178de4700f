//! A device of the TypeScript's, as the library's connector. `src/device.ts` has the other half.

mod gatt;
mod packets;
pub(crate) mod pipe;

use std::time::Duration;

use cardbridge::transport::{Connector, Transport, on_serial_line};
use cardbridge::{Result, async_trait};
use js_sys::Promise;
use send_wrapper::SendWrapper;
use wasm_bindgen::prelude::*;
use wasm_bindgen_futures::JsFuture;

use self::packets::Packets;
use self::pipe::Pipe;
use crate::errors;
use crate::values::property;

#[wasm_bindgen]
extern "C" {
    /// What makes a connection for each session.
    #[wasm_bindgen(typescript_type = "unknown")]
    pub type Device;
    #[wasm_bindgen(method)]
    fn open(this: &Device) -> Opening;

    type Opening;
    #[wasm_bindgen(method, getter)]
    fn channel(this: &Opening) -> Promise;
    #[wasm_bindgen(method)]
    fn close(this: &Opening) -> Promise;

    /// Each kind of channel has some of these.
    #[derive(Clone)]
    type Channel;
    #[wasm_bindgen(method)]
    fn listen(this: &Channel, deliver: JsValue, end: JsValue);
    #[wasm_bindgen(method)]
    fn start(this: &Channel, name: &str) -> Promise;
    #[wasm_bindgen(method)]
    fn write(this: &Channel, name: &str, bytes: JsValue) -> Promise;
    #[wasm_bindgen(method)]
    fn read(this: &Channel, name: &str) -> Promise;
    #[wasm_bindgen(method)]
    fn reset(this: &Channel) -> Promise;
}

/// A page has one thread. The library asks for `Send`, so each value of JavaScript's is wrapped.
pub(crate) struct DeviceConnector {
    device: SendWrapper<Device>,
    first_answer_time: Duration,
}

impl DeviceConnector {
    pub(crate) fn new(device: Device, first_answer_time: Duration) -> Self {
        Self { device: SendWrapper::new(device), first_answer_time }
    }
}

#[async_trait]
impl Connector for DeviceConnector {
    async fn connect(&self) -> Result<Box<dyn Transport>> {
        SendWrapper::new(async {
            let hold = CloseOnDrop(SendWrapper::new(self.device.open()));
            let channel = settled(hold.0.channel()).await?;
            let text = |name| property(&channel, name).as_string().unwrap_or_default();
            match text("kind").as_str() {
                "gatt" => gatt::transport(Connection::new(channel, hold)),
                "packets" => Ok(Box::new(Packets::new(Connection::new(channel, hold))) as _),
                _ => {
                    let place = text("place");
                    let line = Pipe::new(channel.unchecked_into()).holding(hold);
                    on_serial_line(line, &place, self.first_answer_time).await
                }
            }
        })
        .await
    }
}

/// Closes a connection when it is dropped, even one that is still being made.
pub(crate) struct CloseOnDrop(SendWrapper<Opening>);

impl Drop for CloseOnDrop {
    fn drop(&mut self) {
        let _ = self.0.close();
    }
}

/// A channel that brings named messages.
struct Connection {
    channel: SendWrapper<Channel>,
    hold: CloseOnDrop,
}

impl Connection {
    fn new(channel: JsValue, hold: CloseOnDrop) -> Self {
        Self { channel: SendWrapper::new(channel.unchecked_into()), hold }
    }

    fn listen(
        &self,
        deliver: impl FnMut(String, Vec<u8>) + 'static,
        end: impl FnMut(String) + 'static,
    ) {
        let deliver = Closure::<dyn FnMut(String, Vec<u8>)>::new(deliver);
        let end = Closure::<dyn FnMut(String)>::new(end);
        self.channel.listen(deliver.into_js_value(), end.into_js_value());
    }

    async fn close(&self) {
        let _ = finished(self.hold.0.close()).await;
    }
}

async fn settled(promise: Promise) -> Result<JsValue> {
    JsFuture::from(promise).await.map_err(errors::from_js)
}

fn finished(promise: Promise) -> impl Future<Output = Result<()>> + Send {
    SendWrapper::new(async { settled(promise).await.map(drop) })
}

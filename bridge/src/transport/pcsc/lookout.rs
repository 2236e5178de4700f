//! Finding the PC/SC readers that no connector has yet.

use super::codes::Code;
use super::connector::Pcsc;
use super::ffi::Context;
use super::following::Following;
use super::names::text;
use super::threads::off_thread;
use crate::Result;
use crate::transport::interface::Connector;
use crate::transport::settings::TransportSettings;

pub(crate) struct Lookout {
    wanted: String,
    settings: TransportSettings,
    /// Kept between looks, since pcscd asks polkit about each new one.
    context: Option<Context>,
}

impl Lookout {
    pub(crate) fn new(wanted: &str, settings: &TransportSettings) -> Self {
        Self { wanted: wanted.into(), settings: settings.clone(), context: None }
    }

    pub(crate) async fn new_readers(&mut self) -> Result<Vec<(String, Box<dyn Connector>)>> {
        let kept = self.context.take();
        let (context, listed) = off_thread(self.settings.timeout, move || {
            let context = kept.map_or_else(Context::establish, Ok)?;
            let listed = context.readers().map_err(Code::into_error)?;
            Ok((context, listed))
        })
        .await?;
        self.context = Some(context);
        let mut new = Vec::new();
        for (reader, following) in Following::of_new(&listed, &self.wanted) {
            let name = text(&reader);
            let connector: Box<dyn Connector> =
                Box::new(Pcsc::following(&name, following, &self.settings));
            new.push((format!("pcsc:{name}"), connector));
        }
        Ok(new)
    }
}

impl Drop for Lookout {
    fn drop(&mut self) {
        // Releasing a context is a call like any other, and may never return.
        if let Some(context) = self.context.take() {
            let _ = super::threads::spawn(move || drop(context));
        }
    }
}

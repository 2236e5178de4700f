//! `pcsc --socket`: the service behind our pcscd driver.

use std::path::{Path, PathBuf};
use std::pin::pin;

use cardbridge::driver::Service;
use cardbridge::{Result, unix_socket};

use crate::context::Context;
use crate::io::output::say;

pub(super) const SOCKET: &str = "/run/cardbridge/pcsc.sock";

#[derive(clap::Args)]
#[group(id = "driver-options")]
pub(crate) struct Arguments {
    /// Serve our own pcscd driver on this Unix socket, in place of vpcd [default: /run/cardbridge/pcsc.sock]
    #[arg(long, value_name = "PATH", num_args = 0..=1, default_missing_value = SOCKET, conflicts_with = "vpcd")]
    pub(super) socket: Option<PathBuf>,
    /// Let this group use the socket, where pcscd does not run as root
    #[arg(long, value_name = "GROUP", requires = "socket")]
    group: Option<String>,
}

pub(super) async fn serve(context: &Context, path: &Path, arguments: &Arguments) -> Result<()> {
    let group = arguments.group.as_deref().map(unix_socket::group_number).transpose();
    let group = group.map_err(|error| error.context("--group"))?;
    let readers = context.only_reader(&context.selector()?)?;
    let service = context.opening(pin!(Service::with_readers(&readers))).await?;
    let listener = unix_socket::listen(path, group)?;
    say(format_args!("listening on {}", path.display()))?;
    tokio::select! {
        cause = readers.failed() => Err(cause),
        never = service.serve(listener) => match never {},
    }
}

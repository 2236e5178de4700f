//! `apdu`: sends a script to a card.

use std::io::IsTerminal;
use std::path::{Path, PathBuf};

use cardbridge::Result;

use crate::context::Context;
use crate::io::script::Script;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// Print 61xx and 6Cxx as they come, and send APDUs whose lengths do not add up
    #[arg(long)]
    raw: bool,
    /// A script, sent before any HEX: an APDU a line, or scriptor's, apdutool's or JCShell's; - is stdin
    #[arg(long)]
    file: Option<PathBuf>,
    /// An APDU; quote it if it has spaces
    #[arg(value_name = "HEX")]
    apdus: Vec<String>,
}

impl Arguments {
    pub(crate) fn script(&self) -> Result<Script> {
        let is_piped = self.apdus.is_empty() && !std::io::stdin().is_terminal();
        let file = self.file.as_deref().or(is_piped.then_some(Path::new("-")));
        Script::read(file, &self.apdus, self.raw)
    }
}

pub(crate) async fn run(context: &Context, arguments: &Arguments) -> Result<()> {
    let script = arguments.script()?;
    let claim =
        if context.wait { context.claim_when_ready().await? } else { context.claim().await? };
    script.send(async || claim.reset().await, context.json).await
}

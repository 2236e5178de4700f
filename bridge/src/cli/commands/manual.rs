//! Completions and man pages, from the arguments' own definitions.

use std::path::Path;

use cardbridge::files::text::bad;
use cardbridge::{ErrorKind, Result};
use cardbridge_trace::overwriting;
use clap_complete::Shell;

use crate::io::output::say;

pub(crate) fn completions(shell: Shell, mut definition: clap::Command) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut definition, "cardbridge", &mut script);
    say(String::from_utf8_lossy(&script).trim_end())
}

pub(crate) fn man(folder: Option<&Path>, definition: clap::Command) -> Result<()> {
    let failed = |cause| ErrorKind::Io.with(format!("cannot write the man page: {cause}"));
    folder.map(check_pages).transpose()?;
    match folder {
        Some(folder) => std::fs::create_dir_all(folder)
            .and_then(|()| clap_mangen::generate_to(definition, folder)),
        None => clap_mangen::Man::new(definition).render(&mut std::io::stdout()),
    }
    .map_err(failed)
}

/// Each page is named after its command.
fn check_pages(folder: &Path) -> Result<()> {
    let is_roff = |start: &[u8]| String::from_utf8_lossy(start).contains(".TH ");
    for entry in std::fs::read_dir(folder).into_iter().flatten().flatten() {
        let (path, name) = (entry.path(), entry.file_name().to_string_lossy().into_owned());
        if name.starts_with("cardbridge") && name.ends_with(".1") {
            overwriting::check(&path, "man page", is_roff)
                .map_err(|cause| bad(path.display(), cause))?;
        }
    }
    Ok(())
}

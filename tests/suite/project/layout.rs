//! The library's layers import downwards only, no files import each other, and no flag is named.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

/// From the bottom up. Each may import those before it. Any other folder is a use on top of them.
const LAYERS: [&str; 9] =
    ["text", "error", "system", "private_file", "transport", "link", "reader", "card", "relay"];

/// The source of each of the library's modules, by its path.
fn modules() -> BTreeMap<String, String> {
    fn walk(folder: &Path, prefix: &str, found: &mut BTreeMap<String, String>) {
        for path in folder.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
            let name = format!("{prefix}{}", path.file_stem().unwrap().to_str().unwrap());
            if path.is_file() {
                found.insert(name, std::fs::read_to_string(path).unwrap());
            } else if name != "cli" {
                walk(&path, &format!("{name}::"), found);
            }
        }
    }
    let mut found = BTreeMap::new();
    walk(&Path::new(env!("CARGO_MANIFEST_DIR")).join("../bridge/src"), "", &mut found);
    found
}

fn imports<'a>(name: &str, all: &'a BTreeMap<String, String>) -> BTreeSet<&'a str> {
    let parent = name.rsplit_once("::").map_or(String::new(), |(parent, _)| format!("{parent}::"));
    let code = all[name].lines().filter(|line| !line.trim_start().starts_with("//"));
    let code = code.collect::<String>().replace("super::", &format!("crate::{parent}"));
    let is_named = |other: &&String| {
        *other != name
            && ["::", ";"].iter().any(|end| code.contains(&format!("crate::{other}{end}")))
    };
    all.keys().filter(is_named).map(String::as_str).collect()
}

#[test]
fn imports_point_down_and_make_no_circle() {
    let all = modules();
    let height = |name: &str| {
        LAYERS
            .iter()
            .position(|layer| name.split("::").next() == Some(layer))
            .unwrap_or(LAYERS.len())
    };
    let mut left: BTreeMap<_, _> =
        all.keys().map(|name| (name.as_str(), imports(name, &all))).collect();
    assert!(left["link::task"].contains("link::connection"));
    for (name, imported) in &left {
        assert!(
            imported.iter().all(|other| height(other) <= height(name)),
            "{name} imports {imported:?}"
        );
    }
    while let Some(leaf) = left
        .iter()
        .find(|(_, imported)| imported.iter().all(|other| !left.contains_key(other)))
        .map(|(name, _)| *name)
    {
        left.remove(leaf);
    }
    assert!(left.is_empty(), "there is a circle among {:?}", left.keys());
}

#[test]
fn the_library_names_no_flag_of_the_command_line() {
    let help = ["", "serve", "connect", "scp03", "tls-se provision"].map(|command| {
        crate::support::process::run(crate::support::process::cardbridge(&format!(
            "{command} --help"
        )))
        .ok()
    });
    let words =
        help.iter().flat_map(|page| page.lines()).filter_map(|line| line.split_whitespace().next());
    let flags: BTreeSet<_> = words.filter(|word| word.starts_with("--")).collect();
    assert!(flags.contains("--key-file"));
    for (name, source) in modules() {
        assert_eq!(flags.iter().find(|flag| source.contains(**flag)), None, "in {name}");
    }
}

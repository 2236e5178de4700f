//! The library's layers import downwards only, and it names no flag. No files of the library or of the
//! simulator import each other.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

/// From the bottom up. Each may import those before it. Any other folder is a use on top of them.
const LAYERS: [&str; 12] = [
    "text",
    "error",
    "retry",
    "system",
    "deadline",
    "dial",
    "transport",
    "link",
    "reader",
    "card",
    "service",
    "relay",
];

/// The source of each of the library's modules, by its path.
fn modules() -> BTreeMap<String, String> {
    modules_of("bridge")
}

fn modules_of(package: &str) -> BTreeMap<String, String> {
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
    walk(&Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("../{package}/src")), "", &mut found);
    found
}

/// The paths that start at `prefix` in `code`, with each `{..}` written out.
fn paths_after(code: &str, prefix: &str) -> Vec<String> {
    let mut paths = Vec::new();
    for (at, _) in code.match_indices(prefix) {
        let (mut path, mut groups) = (String::new(), Vec::new());
        for letter in code[at + prefix.len()..].chars() {
            match (letter, groups.last()) {
                _ if letter.is_alphanumeric() || "_:".contains(letter) => path.push(letter),
                ('{', _) if path.is_empty() || path.ends_with("::") => groups.push(path.len()),
                (',' | '}', Some(&start)) => {
                    paths.push(path.clone());
                    path.truncate(start);
                    if letter == '}' {
                        groups.pop();
                    }
                }
                (_, Some(_)) => {}
                (_, None) => break,
            }
        }
        paths.push(path);
    }
    paths.retain(|path| !path.is_empty() && !path.ends_with("::"));
    paths
}

/// What a module names of the library, as paths from its root.
fn named_paths(name: &str, all: &BTreeMap<String, String>) -> Vec<String> {
    let folders: Vec<_> = name.trim_end_matches("::mod").split("::").collect();
    let ancestor = |steps: usize| {
        let kept = &folders[..folders.len().saturating_sub(steps)];
        kept.iter().fold("crate::".to_owned(), |path, folder| path + folder + "::")
    };
    let code = all[name].lines().filter(|line| !line.trim_start().starts_with("//"));
    let code = code.collect::<Vec<_>>().join(" ");
    let code = code.replace("super::super::", &ancestor(2)).replace("super::", &ancestor(1));
    paths_after(&code, "crate::")
}

/// The module that a path leads into. One that starts with a name which the root passes on, as
/// `crate::Reader` does, leads to where that name is from.
fn module_of<'a>(path: &str, all: &'a BTreeMap<String, String>) -> Option<&'a str> {
    let first = path.split("::").next()?;
    let passed_on = paths_after(&all["lib"].replace("pub use crate::", "pub use "), "pub use ");
    let source = passed_on.iter().find(|source| source.ends_with(&format!("::{first}")));
    let path = source.map_or(path.into(), |source| path.replacen(first, source, 1)) + "::";
    let holds_it =
        |module: &&String| path.starts_with(&format!("{}::", module.trim_end_matches("::mod")));
    all.keys()
        .filter(holds_it)
        .max_by_key(|module| module.trim_end_matches("::mod").len())
        .map(String::as_str)
}

fn imports<'a>(name: &str, all: &'a BTreeMap<String, String>) -> BTreeSet<&'a str> {
    let paths = named_paths(name, all);
    let modules = paths.iter().filter_map(|path| module_of(path, all));
    // A folder's own `mod.rs` only passes its files' names on.
    let folder = format!("{}::mod", name.rsplit_once("::").unwrap_or_default().0);
    modules.filter(|&module| module != name && module != folder).collect()
}

#[test]
fn a_name_that_the_root_passes_on_counts_as_an_import_of_its_module() {
    let mut all = modules();
    let code = "use crate::{\n    Error, Reader,\n    link::{event::Event},\n};\nfn f(_: crate::scp03::KeySet) {}";
    all.insert("transport::new".into(), code.into());
    let expected = ["card::scp03::mod", "error", "link::event", "reader::handle"];
    assert_eq!(imports("transport::new", &all), expected.into());
}

#[test]
fn no_code_of_the_library_branches_on_a_remedy() {
    for (name, source) in modules() {
        assert!(!source.contains(".remedy()"), "in {name}");
    }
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
    let left: BTreeMap<_, _> =
        all.keys().map(|name| (name.as_str(), imports(name, &all))).collect();
    assert!(left["link::task"].contains("link::connection"));
    for (name, imported) in &left {
        assert!(
            imported.iter().all(|other| height(other) <= height(name)),
            "{name} imports {imported:?}"
        );
    }
    assert_no_circle(left);
}

#[test]
fn the_simulators_files_make_no_circle() {
    let all = modules_of("device-sim");
    let graph: BTreeMap<_, _> =
        all.keys().map(|name| (name.as_str(), imports(name, &all))).collect();
    assert!(graph["cards::tls_se::psk::record"].contains("cards::tls_se::engine"));
    assert!(graph["simulator"].contains("config"));
    assert_no_circle(graph);
}

/// It takes away each file that imports none of those that are left.
fn assert_no_circle(mut left: BTreeMap<&str, BTreeSet<&str>>) {
    while let Some(leaf) = left
        .iter()
        .find(|(_, imported)| imported.iter().all(|other| !left.contains_key(other)))
        .map(|(name, _)| *name)
    {
        left.remove(leaf);
    }
    assert!(left.is_empty(), "there is a circle among {left:#?}");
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

//! The layout of `src`: imports point down one list, and no two files import each other.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

/// A module may import from later rows only. Those in no row are helpers, which import from none.
const LAYERS: &[&[&str]] = &[
    &["cli"],
    &["app"],
    &["admin"],
    &["ops"],
    &["ingress"],
    &["delivery"],
    &["dispatch"],
    &["ownership"],
    &["bus"],
    &["routing"],
    &["stripe"],
    &["telemetry"],
    &["config"],
];

/// The text of each file without its unit tests, by the path of its module, such as `bus::api`.
fn modules(folder: &Path, prefix: &str, found: &mut BTreeMap<String, String>) {
    for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        let name = format!("{prefix}{}", path.file_stem().unwrap().to_str().unwrap());
        if path.is_dir() {
            modules(&path, &format!("{name}::"), found);
        } else if path.extension().is_some_and(|end| end == "rs") && name != "main" {
            let text = fs::read_to_string(&path).unwrap();
            let code = text.split("#[cfg(test)]\nmod tests").next().unwrap();
            found.insert(name.trim_end_matches("::mod").into(), code.into());
        }
    }
}

/// `a::{b, c::{d, e}}` gives `a::b`, `a::c::d` and `a::c::e`.
fn paths(tree: &str) -> Vec<String> {
    let (mut prefixes, mut paths) = (vec![String::new()], Vec::new());
    for part in tree.split_inclusive(['{', '}', ',', ';']) {
        let (word, mark) = part.split_at(part.len() - 1);
        let word = word.split_whitespace().next().unwrap_or_default();
        let path = format!("{}{word}", prefixes.last().unwrap());
        match mark {
            "{" => prefixes.push(path),
            _ if word.is_empty() => {}
            _ => paths.push(path),
        }
        if mark == "}" {
            prefixes.pop();
        }
    }
    paths
}

/// Each importing module with the one that it imports from.
fn imports() -> BTreeSet<(String, String)> {
    let mut files = BTreeMap::new();
    modules(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), "", &mut files);
    let mut imports = BTreeSet::new();
    for (module, code) in &files {
        let uses = ["\nuse ", "\npub use ", "\npub(super) use "].iter().flat_map(|start| code.split(start).skip(1));
        for path in uses.flat_map(|rest| paths(rest.split_inclusive(';').next().unwrap())) {
            let mut target: Vec<&str> = module.split("::").collect();
            for word in path.split("::") {
                match word {
                    "crate" => target.clear(),
                    "super" => drop(target.pop()),
                    _ => target.push(word),
                }
            }
            let file = (1..=target.len()).rev().map(|n| target[..n].join("::")).find(|name| files.contains_key(name));
            imports.extend(file.filter(|file| file != module).map(|file| (module.clone(), file)));
        }
    }
    assert!(imports.contains(&("cli::serve".into(), "app::router".into())), "the imports were not understood");
    imports
}

fn top(module: &str) -> &str {
    module.split("::").next().unwrap()
}

#[test]
fn imports_point_down_the_list_of_modules() {
    let depth = |module: &str| LAYERS.iter().position(|row| row.contains(&top(module))).unwrap_or(LAYERS.len());
    let upward: Vec<_> = imports().into_iter().filter(|(from, to)| depth(from) > depth(to)).collect();
    assert_eq!(upward, []);
}

#[test]
fn no_two_files_import_each_other() {
    let imports = imports();
    let is_mutual = |(from, to): &&(String, String)| from < to && imports.contains(&(to.clone(), from.clone()));
    let pairs: Vec<_> = imports.iter().filter(is_mutual).collect();
    assert!(pairs.is_empty(), "{pairs:?}");
}

#[test]
fn the_core_has_no_io_and_no_clock() {
    let mut files = BTreeMap::new();
    modules(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src/ownership"), "", &mut files);
    assert!(files.contains_key("attempt"));
    for (file, code) in files {
        for word in ["crate::bus", "tokio", ".await", "::now()", ".elapsed()", "Instant", "tracing::"] {
            assert!(!code.contains(word), "{file} has {word}");
        }
    }
}

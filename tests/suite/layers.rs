//! Each crate is in layers, and each layer imports only from those beneath it.

use std::fs;
use std::path::{Path, PathBuf};

const SYNC: &[&str] = &[
    "sys",
    "time",
    "stats",
    "trace",
    "protocol",
    "job",
    "waiters",
    "diagnostics",
    "locks",
    "deadline_channel",
    "topic",
];

const EXECUTOR: &[&str] = &[
    "quietly",
    "os",
    "trace",
    "metrics",
    "scheduler",
    "taskset",
    "analysis",
    "host",
    "cell",
    "time",
    "runtime",
    "task",
    "sim",
    "hyper",
    "tower",
    "timeline",
];

const SCHEDULER: &[&str] = &[
    "mode",
    "constants",
    "config",
    "policy",
    "affinity",
    "alarm",
    "slice",
    "slot",
    "queues",
    "warnings",
    "means",
    "dispatcher",
    "relay",
    "pool",
    "threads",
];

fn entries(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path())
}

/// The source files at or under `path`.
fn files(path: PathBuf) -> Vec<PathBuf> {
    if path.is_dir() {
        entries(&path).flat_map(files).collect()
    } else {
        Vec::from_iter(path.extension().is_some_and(|kind| kind == "rs").then_some(path))
    }
}

/// A file without its comment lines, whose links may point anywhere.
fn code(file: &Path) -> String {
    let text = fs::read_to_string(file).unwrap();
    text.split_inclusive('\n').filter(|line| !line.trim_start().starts_with("//")).collect()
}

/// Adds the first name of a path, or of each path in a `{..}` group.
fn first_names<'a>(path: &'a str, names: &mut Vec<&'a str>) {
    let path = path.trim_start();
    let Some(group) = path.strip_prefix('{') else {
        let name = path.split(|c: char| !c.is_alphanumeric() && !"_*".contains(c)).next();
        return names.extend(name.filter(|name| !name.is_empty()));
    };
    first_names(group, names);
    let mut depth = 0;
    for (at, c) in group.char_indices() {
        match c {
            '{' => depth += 1,
            '}' if depth == 0 => break,
            '}' => depth -= 1,
            ',' if depth == 0 => first_names(&group[at + 1..], names),
            _ => {}
        }
    }
}

/// What `code` takes from the module that `root` names.
fn imports<'a>(code: &'a str, root: &str) -> Vec<&'a str> {
    let mut names = Vec::new();
    for (at, root) in code.match_indices(root) {
        first_names(&code[at + root.len()..], &mut names);
    }
    names
}

/// A re-export at the root would hide its layer, so any name that is not a layer is a fault too,
/// unless `exempt` holds for the importer and that name.
fn check(source: &str, layers: &[&str], exempt: fn(&str, &str) -> bool) {
    let mut faults = Vec::new();
    for module in entries(&Path::new(env!("CARGO_MANIFEST_DIR")).join(source)) {
        let layer = module.file_stem().unwrap().to_str().unwrap();
        let files = files(module.clone());
        if layer == "lib" || files.is_empty() {
            continue;
        }
        let Some(at) = layers.iter().position(|&listed| listed == layer) else {
            faults.push(format!("`{layer}` is missing from the layers of {source}"));
            continue;
        };
        for file in files {
            for name in imports(&code(&file), "crate::") {
                if !layers[..=at].contains(&name) && !exempt(layer, name) {
                    let file = file.display();
                    faults.push(format!("{file}: `crate::{name}` is no layer up to `{layer}`"));
                }
            }
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
fn sync_imports_run_one_way() {
    // Exported macros, and what they expand to, can be named only at the root.
    check("sync/src", SYNC, |_, name| ["__wanted", "__warning", "__host"].contains(&name));
}

#[test]
fn executor_imports_run_one_way() {
    check("executor/src", EXECUTOR, |_, _| false);
}

#[test]
fn scheduler_imports_run_one_way() {
    let position = |name: &str| {
        let module = match name {
            "Preemption" | "PreemptionSupport" => "mode".into(),
            name => name.to_lowercase(),
        };
        SCHEDULER.iter().position(|&layer| layer == module).expect(name)
    };
    for module in entries(&Path::new(env!("CARGO_MANIFEST_DIR")).join("executor/src/scheduler")) {
        let layer = module.file_stem().unwrap().to_str().unwrap();
        let root = if module.is_dir() { "crate::scheduler::" } else { "super::" };
        for file in
            files(module.clone()).into_iter().filter(|_| !["mod", "loom_tests"].contains(&layer))
        {
            for name in imports(&code(&file), root) {
                assert!(position(name) <= position(layer), "{} imports `{name}`", file.display());
            }
        }
    }
}

#[test]
fn imports_are_found_in_nested_groups() {
    let code = "use crate::{a::{b, c::{d}}, E as F,\n{g, h::i},\n}; use crate::*; crate::j(k, l);";
    assert_eq!(imports(code, "crate::"), ["a", "E", "g", "h", "*", "j"]);
}

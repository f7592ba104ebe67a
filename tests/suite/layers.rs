//! `presync-sync` is in layers, and each imports only from those beneath it.

use std::path::Path;

const LAYERS: [&str; 11] = [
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

/// The code of a module, without its comments.
fn code(path: &Path) -> String {
    match std::fs::read_dir(path) {
        Ok(folder) => folder.map(|entry| code(&entry.unwrap().path())).collect(),
        Err(_) => {
            let text = std::fs::read_to_string(path.with_extension("rs")).unwrap();
            text.lines().filter(|line| !line.trim_start().starts_with("//")).collect()
        }
    }
}

#[test]
fn imports_run_one_way() {
    for (at, layer) in LAYERS.into_iter().enumerate() {
        let code = code(&Path::new(env!("CARGO_MANIFEST_DIR")).join("sync/src").join(layer));
        for path in code.split("crate::").skip(1) {
            let end = if path.starts_with('{') { path.find('}') } else { path.find([':', ';']) };
            let mut names = path[..end.unwrap_or(path.len())].split(['{', ',', ' ', ':']);
            assert_eq!(names.find(|name| LAYERS[at + 1..].contains(name)), None, "in {layer}");
        }
    }
}

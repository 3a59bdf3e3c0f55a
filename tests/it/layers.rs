//! Imports point one way, in the order that `docs/architecture.md` gives.

use std::path::{Path, PathBuf};

use regex_lite::Regex;

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

fn sources(path: &Path) -> Vec<PathBuf> {
    let Ok(entries) = std::fs::read_dir(path) else {
        return vec![path.to_owned()];
    };
    let paths = entries.map(|entry| entry.unwrap().path());
    let paths = paths.filter(|path| path.file_stem().unwrap() != "tests");
    paths.flat_map(|path| sources(&path)).collect()
}

/// Each file, and what it names after `prefix` outside its tests.
fn imports(folder: &str, prefix: &str) -> Vec<(PathBuf, String)> {
    let import = Regex::new(&format!(r"{prefix}::\{{?\s*([a-z_0-9]+)")).unwrap();
    let mut found = Vec::new();
    for path in sources(&root().join("src").join(folder)) {
        let text = std::fs::read_to_string(&path).unwrap();
        let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
        found.extend(
            import
                .captures_iter(code)
                .map(|name| (path.clone(), name[1].to_owned())),
        );
    }
    found
}

#[test]
fn a_folder_imports_only_from_those_listed_before_it() {
    let page = std::fs::read_to_string(root().join("docs/architecture.md")).unwrap();
    let rows = page.lines().filter(|line| line.starts_with("| `"));
    let cells = rows.map(|row| row.split('|').nth(1).unwrap());
    let folders: Vec<_> = cells
        .flat_map(|cell| cell.split('`').skip(1).step_by(2))
        .collect();
    let names: Vec<_> = folders
        .iter()
        .map(|folder| folder.split(['/', '.']).next().unwrap())
        .collect();
    let mut checked = 0;
    for (rank, folder) in folders.iter().enumerate() {
        for (path, name) in imports(folder, "crate") {
            assert!(names[..=rank].contains(&&*name), "{path:?} imports {name}");
            checked += 1;
        }
    }
    assert!(checked > 500, "{checked}");
}

#[test]
fn no_api_imports_another() {
    let apis = ["t8", "capif", "seal", "relay", "onem2m"];
    for api in apis {
        for (path, name) in imports(&format!("api/{api}"), "crate::api") {
            assert!(
                name == api || !apis.contains(&&*name),
                "{path:?} imports {name}"
            );
        }
    }
}

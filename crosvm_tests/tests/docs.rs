//! The threat model names tests, and they must exist.

use std::fs;
use std::path::Path;

use test_support::repository;

fn sources(folder: &Path) -> String {
    let read = |path: std::path::PathBuf| match path.file_name().unwrap().to_str().unwrap() {
        "target" | ".git" => String::new(),
        _ if path.is_dir() => sources(&path),
        name if name.ends_with(".rs") => fs::read_to_string(path).unwrap(),
        _ => String::new(),
    };
    fs::read_dir(folder).unwrap().map(|entry| read(entry.unwrap().path())).collect()
}

#[test]
fn every_attack_names_a_test() {
    let code: String = sources(repository("docs").parent().unwrap()).split_whitespace().collect();
    let page = fs::read_to_string(repository("docs").join("threat-model.md")).unwrap();
    let rows =
        page.split_once("## Attacks").unwrap().1.lines().filter(|line| line.starts_with("| "));
    let cells: Vec<_> = rows
        .map(|row| row.rsplit('|').nth(1).unwrap().trim())
        .filter(|cell| *cell != "test")
        .collect();
    assert!(cells.len() > 30);
    for name in cells.iter().flat_map(|cell| cell.split(", ")) {
        assert!(code.contains(&format!("#[test]fn{}()", name.trim_matches('`'))), "{name}");
    }
}

//! What the docs claim of the source and of the linked image.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use crosvm_tests::{anatomy, firmware};
use test_support::repository;

fn page(name: &str) -> String {
    fs::read_to_string(repository(name)).unwrap()
}

/// Each Rust file under `folder`, with its text.
fn sources(folder: &Path) -> Vec<(PathBuf, String)> {
    let read = |path: PathBuf| match path.file_name().unwrap().to_str().unwrap() {
        "target" | ".git" => vec![],
        _ if path.is_dir() => sources(&path),
        name if name.ends_with(".rs") => vec![(path.clone(), fs::read_to_string(path).unwrap())],
        _ => vec![],
    };
    fs::read_dir(folder).unwrap().flat_map(|entry| read(entry.unwrap().path())).collect()
}

/// What is in backticks in the first column of the first table under `heading`.
fn listed<T: FromIterator<String>>(page: &str, heading: &str) -> T {
    let lines = page.split_once(heading).unwrap().1.lines();
    let rows = lines.skip_while(|line| !line.starts_with('|')).take_while(|line| !line.is_empty());
    let cells = rows.map(|row| row.split('|').nth(1).unwrap());
    cells.flat_map(|cell| cell.split('`').skip(1).step_by(2)).map(String::from).collect()
}

#[test]
fn no_panic_of_ours_is_linked() {
    let all = anatomy::panics();
    assert!(all.iter().any(|(file, _)| file.contains("raw_vec")), "the search finds nothing");
    let ours: Vec<_> = all.iter().filter(|(file, _)| anatomy::dependency(file).is_none()).collect();
    assert!(ours.is_empty(), "{ours:#?}");
}

#[test]
fn the_panics_that_remain_are_listed() {
    let linked = anatomy::panics().into_iter().filter_map(|(file, _)| anatomy::dependency(file));
    let linked: BTreeSet<_> = linked.map(String::from).collect();
    assert_eq!(linked, listed::<BTreeSet<_>>(&page("docs/assurance.md"), "## Panics"));
}

#[test]
fn unsafe_stands_only_where_it_is_listed() {
    let places: BTreeSet<_> = listed(&page("docs/assurance.md"), "## Unsafe");
    let mut used = BTreeSet::new();
    for (path, text) in sources(&repository("")) {
        let code = text.lines().filter(|line| !line.trim_start().starts_with("//"));
        let mut words = code.flat_map(|line| line.split([' ', '(', '[']));
        if words.any(|word| word == "unsafe") {
            let place = places.iter().find(|place| path.starts_with(repository(place)));
            used.insert(place.unwrap_or_else(|| panic!("{path:?}")).clone());
        }
    }
    assert_eq!(used, places);
}

#[test]
fn the_image_names_no_folder_of_its_builder() {
    for (file, _) in anatomy::panics() {
        let first = file.trim_start_matches('/').split('/').next().unwrap();
        assert!(["rustc", "library"].contains(&first) || first.contains('.'), "{file}");
    }
}

#[test]
fn the_stated_size_is_this_build_s() {
    let size = format!("{} KiB", firmware::BINARY.len().div_ceil(1024));
    for name in ["README.md", "docs/performance.md"] {
        assert!(page(name).contains(&size), "{name} lacks {size}");
    }
}

#[test]
fn every_attack_names_a_test() {
    let all = sources(&repository(""));
    let code: String = all.iter().flat_map(|(_, text)| text.split_whitespace()).collect();
    let page = page("docs/threat-model.md");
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

#[test]
fn the_page_of_codes_is_equal_to_the_source() {
    let firmware: Vec<_> = pvmfw_core::Cause::ALL.iter().map(|cause| cause.code()).collect();
    let loader: Vec<_> = loader_core::Cause::ALL.iter().map(|cause| cause.code()).collect();
    for (heading, codes) in [
        ("## The firmware", &firmware[..]),
        ("## The verifier", bcc_handover::Rejection::CODES),
        ("## Requests", pvmfw_attest::Rejection::CODES),
        ("## The loader", &loader[..]),
        ("## In the guest", pvmfw_guest::Danger::CODES),
    ] {
        assert_eq!(listed::<Vec<_>>(&page("docs/codes.md"), heading), codes);
        assert_eq!(BTreeSet::from_iter(codes).len(), codes.len(), "two have the same code");
    }
    let tables = ["## Dangers", "## Warnings"];
    let mut of_tools = tables.map(|it| listed::<Vec<_>>(&page("docs/codes.md"), it)).concat();
    let mut codes = terminal::Code::ALL.to_vec();
    of_tools.sort();
    codes.sort();
    assert_eq!(of_tools, codes);
}

/// With a folder for each build script, a new checkout would build the firmware six times.
#[test]
fn the_nested_builds_share_one_folder() {
    let shared = crosvm_tests::build_folder!().join("aarch64-unknown-none/firmware/pvmfw");
    assert!(shared.exists());
    assert!(!std::path::Path::new(env!("OUT_DIR")).join("bare-metal").exists());
}

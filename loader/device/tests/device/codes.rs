//! The list of causes itself. Each cause is provoked in the file that tests its subject.

use std::fs;

use loader_core::Cause;
use test_support::repository;

#[test]
fn some_test_expects_each_cause() {
    let folders = ["loader/device/tests/device", "loader/efi/tests"].map(repository);
    let files = folders.iter().flat_map(|folder| fs::read_dir(folder).unwrap());
    let tests: String = files.map(|it| fs::read_to_string(it.unwrap().path()).unwrap()).collect();
    let is_named = |cause: &&Cause| tests.contains(&format!("Cause::{cause:?}"));
    let missing: Vec<_> = Cause::ALL.iter().filter(|cause| !is_named(cause)).collect();
    assert!(missing.is_empty(), "{missing:?}");
}

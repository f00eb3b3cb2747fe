//! Scripts that were written against a release keep working. See `testing/compat`.

use compat::{Age, Programs};

#[test]
fn the_commands_have_exactly_the_recorded_flags_and_json_fields() -> anyhow::Result<()> {
    let paths = [
        crosvm_tests::tool!(),
        env!("CARGO_BIN_EXE_device-under-test"),
        env!("CARGO_BIN_EXE_guest-under-test"),
    ];
    compat::check(&compat::survey(&Programs { paths: paths.map(Into::into), age: Age::Today })?)
}

//! `pvmfw-device`, for this package's tests.

fn main() -> std::process::ExitCode {
    pvmfw_device::main()
}

//! The `pvmfw-device` command.

fn main() -> std::process::ExitCode {
    pvmfw_device::main()
}

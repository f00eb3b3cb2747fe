//! `pvmfw-tool`, built under another name for this package's tests.

fn main() -> std::process::ExitCode {
    pvmfw_tool::main()
}

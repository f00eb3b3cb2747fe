//! `pvmfw-tool`, under a name of its own.

fn main() -> std::process::ExitCode {
    pvmfw_tool::main()
}

//! The `pvmfw-tool` command.

fn main() -> std::process::ExitCode {
    pvmfw_tool::main()
}

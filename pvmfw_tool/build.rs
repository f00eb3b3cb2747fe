//! Builds the firmware and the demo's guests, which the tool carries inside it.

fn main() -> anyhow::Result<()> {
    bare_build::embed("pvmfw", "pvmfw")?;
    bare_build::embed("guests", "hello")?;
    bare_build::embed("guests", "init")
}

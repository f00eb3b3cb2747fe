//! Builds the firmware, with its symbols, and the guests that only tests boot.

fn main() -> anyhow::Result<()> {
    bare_build::embed("pvmfw", "pvmfw")?;
    bare_build::embed("guests", "hashes")?;
    bare_build::embed("guests", "hypervisor")?;
    bare_build::embed("guests", "probe")
}

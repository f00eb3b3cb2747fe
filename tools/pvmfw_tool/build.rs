//! Builds the firmware, the demo's guests and the initramfs's init, which the tool carries inside it.

fn main() -> anyhow::Result<()> {
    bare_build::embed("pvmfw", "pvmfw")?;
    bare_build::embed("demo_guests", "hello")?;
    bare_build::embed("demo_guests", "init")?;
    bare_build::embed("guest_init", "mount_root")
}

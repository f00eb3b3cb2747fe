//! Builds what runs on a device, which the command carries inside it.

fn main() -> anyhow::Result<()> {
    bare_build::embed("pvmfw", "pvmfw")?;
    bare_build::embed_uefi("loader_efi", &["rom", "bootaa64", "bl1", "bl2"])?;
    bare_build::embed_library("pvmfw_step_c")?;
    bare_build::embed_linux("loader_system", &["device-system"])
}

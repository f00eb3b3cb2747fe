//! Prints the firmware's linker script, and with it the memory map.

fn main() -> std::fmt::Result {
    let mut script = String::new();
    linker::write_script(&mut script)?;
    print!("{script}");
    Ok(())
}

//! Appends config data to a firmware, as a loader does, and then reads it back.

use config_header::{Builder, Config, Entry, Error};

fn main() -> Result<(), Error> {
    let mut image = b"the firmware".to_vec();
    let start = config_header::offset_after(image.len() as u32) as usize;
    image.resize(start, 0);
    image.extend(Builder::new(b"a handover").blob(Entry::VmDtbo, b"an overlay").build()?);

    let config = Config::parse(&image[start..])?;
    println!("version {} at {start:#x}", config.version());
    for &entry in Entry::ALL {
        println!("{entry}: {} bytes", config.get(entry).map_or(0, <[u8]>::len));
    }
    Ok(())
}

//! Boots twice from one new disk: the first boot stores a salt, and the second finds it.

use std::error::Error;

use instance_disk::{Entry, Partition, Record};

fn main() -> Result<(), Box<dyn Error>> {
    let (mut disk, cdi_seal) = (instance_disk::create(&[1; 32]), [2; 32]);
    for boot in 1..=2 {
        let partition = Partition::find(&mut disk)?.ok_or("this is no instance disk")?;
        match partition.entry(&mut disk, &cdi_seal)? {
            Entry::Free(place) => {
                // A firmware draws the salt and the nonce at random.
                let record = Record { code: [3; 64], authority: [4; 64], salt: [5; 64], mode: 1 };
                place.store(&mut disk, &record, &cdi_seal, &[6; 12])?;
                println!("boot {boot}: a new instance");
            }
            Entry::Stored(record) => println!("boot {boot}: a record of mode {}", record.mode),
        }
    }
    Ok(())
}

//! Plays three boot stages, each of which hands over to the next, and lists their chain.

use bcc_handover::{Algorithm, Error, Handover, Mode, Stage};

fn main() -> Result<(), Error> {
    let device_secret = [7; 32];
    let first = Stage::new("bootloader", 1, Mode::Normal);
    let mut bytes = Handover::create(&device_secret, Algorithm::Ed25519, &first)?;
    for name in ["hypervisor", "pvmfw"] {
        // A real stage also fills in the hashes of the next one's code and of its signer.
        bytes = Handover::verify(&bytes)?.derive(&Stage::new(name, 1, Mode::Normal))?;
    }
    for stage in Handover::verify(&bytes)?.certificates() {
        println!("{:?} has key {}", stage.name.as_deref().unwrap_or_default(), stage.key.id());
    }
    Ok(())
}

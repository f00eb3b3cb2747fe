//! Buffering and padding, against the `sha2` crate. The aarch64 loops run only on bare metal:
//! `crosvm_tests/tests/hashes.rs` holds them against the same reference.

use fast_sha2::Digest;

fn agrees<Ours: Digest, Reference: Digest>() {
    let mut rng = fastrand::Rng::with_seed(2);
    for length in 0..700 {
        let data: Vec<u8> = (0..length).map(|_| rng.u8(..)).collect();
        let mut ours = Ours::new();
        data.chunks(rng.usize(1..300)).for_each(|piece| ours.update(piece));
        assert_eq!(ours.finalize()[..], Reference::digest(&data)[..], "{length} bytes");
    }
}

#[test]
fn sha256_agrees_at_every_length() {
    agrees::<fast_sha2::Sha256, sha2::Sha256>();
}

#[test]
fn sha512_agrees_at_every_length() {
    agrees::<fast_sha2::Sha512, sha2::Sha512>();
}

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

#[test]
fn each_piece_gets_the_reference_s_digest() {
    let mut data = vec![0; 100_000];
    fastrand::Rng::with_seed(7).fill(&mut data);
    for (size, room) in [(1, 9), (63, 30), (64, 7), (1024, 97), (4096, 30), (200_000, 8)] {
        let mut digests = vec![[0; 32]; room];
        fast_sha2::sha256_each(&data, size.try_into().unwrap(), &mut digests);
        let mut expected: Vec<[u8; 32]> =
            data.chunks_exact(size).map(|piece| sha2::Sha256::digest(piece).into()).collect();
        expected.resize(room, [0; 32]);
        assert_eq!(digests, expected);
    }
}

#[test]
fn two_messages_side_by_side_get_their_own_digests() {
    let mut rng = fastrand::Rng::with_seed(3);
    for _ in 0..2000 {
        let mut ours = [(); 2].map(|()| fast_sha2::Sha256::new());
        let mut reference = [(); 2].map(|()| sha2::Sha256::new());
        for _ in 0..3 {
            let pieces =
                [(); 2].map(|()| (0..rng.usize(..300)).map(|_| rng.u8(..)).collect::<Vec<_>>());
            let [one, other] = &mut ours;
            one.update_beside(&pieces[0], other, &pieces[1]);
            reference.iter_mut().zip(pieces).for_each(|(hasher, piece)| hasher.update(piece));
        }
        assert_eq!(ours.map(Digest::finalize), reference.map(Digest::finalize));
    }
}

//! What a server believes, and what it does not.

use bcc_handover::{
    Algorithm, Anchor, Chain, Guest, Handover, Mode, PublicKey, Rejection, Stage, attest,
    attest_bound, instance_hash,
};
use test_support::vector;

const CHALLENGE: &[u8] = b"sixteen or more random bytes";

fn guest(change: impl FnOnce(&mut Guest<'static>)) -> Stage {
    let mut guest = Guest::new(b"kernel", b"key");
    (guest.name, guest.rollback_index) = (Some("web"), 2);
    guest.instance_hash = Some(instance_hash(&[1; 64]));
    change(&mut guest);
    guest.measure(&[0; 64])
}

fn device() -> Vec<u8> {
    vector("dice/ed25519-normal.bcc")
}

/// The chain and the answer of the last of `stages`.
fn proof(device: &[u8], stages: &[Stage]) -> (Vec<u8>, Vec<u8>) {
    let next =
        |bytes: Vec<u8>, stage| Handover::verify(&bytes).unwrap().derive(stage).unwrap().to_vec();
    let bytes = stages.iter().fold(device.to_vec(), next);
    let handover = Handover::verify(&bytes).unwrap();
    (handover.chain().to_bytes(), handover.answer(CHALLENGE))
}

/// The verdicts under the device's root key, and under its chain.
fn verdicts(device: &[u8], proof: &(Vec<u8>, Vec<u8>), expected: &Stage) -> [Option<Rejection>; 2] {
    let device = Handover::verify(device).unwrap();
    let root = PublicKey::parse(&device.root_key().to_cose()).unwrap();
    [Anchor::RootKey(root), Anchor::Device(device.chain().clone())]
        .map(|anchor| attest(&proof.0, &anchor, expected, CHALLENGE, &proof.1).err())
}

#[test]
fn an_honest_guest_passes_on_each_kind_of_device_whatever_its_salt() {
    for name in ["ed25519", "p256", "p384", "mixed"] {
        let device = vector(&format!("dice/{name}-normal.bcc"));
        let mut running = guest(|_| ());
        running.hidden.fill(9);
        let proof = proof(&device, &[running]);
        for expected in [guest(|_| ()), guest(|it| it.instance_hash = None)] {
            assert_eq!(verdicts(&device, &proof, &expected), [None, None]);
        }
    }
}

#[test]
fn each_difference_of_the_guest_has_its_own_rejection() {
    let name = |found: &str| Rejection::Name { found: found.into(), expected: "web".into() };
    for (running, rejection) in [
        (guest(|it| it.signer = b"other"), Rejection::Authority),
        (guest(|it| it.name = Some("db")), name("db")),
        (guest(|it| it.name = None), name("vm_entry")),
        (guest(|it| it.rollback_index = 1), Rejection::Version { found: 1, expected: 2 }),
        (guest(|it| it.kernel_digest = b"other"), Rejection::Code),
        (guest(|it| it.initrd_digest = Some(b"initrd")), Rejection::Code),
        (guest(|it| it.command_line = Some("roothash=0")), Rejection::Code),
        (guest(|it| it.debuggable = true), Rejection::Mode(3, Mode::Debug)),
        (guest(|it| it.instance_hash = Some([0; 64])), Rejection::Instance),
        (guest(|it| it.instance_hash = None), Rejection::Instance),
        (guest(|it| it.rkp_marker = true), Rejection::Config),
    ] {
        let found = verdicts(&device(), &proof(&device(), &[running]), &guest(|_| ()));
        assert_eq!(found, [Some(rejection.clone()), Some(rejection)]);
    }
    let found =
        verdicts(&device(), &proof(&device(), &[guest(|_| ())]), &guest(|it| it.debuggable = true));
    assert_eq!(found[0], Some(Rejection::GuestMode(Mode::Normal)));
}

#[test]
fn another_device_or_an_unlocked_one_is_rejected() {
    let start = |secret, mode| {
        Handover::create(&[secret; 32], Algorithm::Ed25519, &Stage::new("rom", 1, mode)).unwrap()
    };
    let judge = |running: &[u8]| {
        verdicts(&start(1, Mode::Normal), &proof(running, &[guest(|_| ())]), &guest(|_| ()))
    };
    assert_eq!(judge(&start(1, Mode::Normal)), [None, None]);
    assert!(matches!(
        judge(&start(2, Mode::Normal)),
        [Some(Rejection::Root { .. }), Some(Rejection::Root { .. })]
    ));
    for mode in [Mode::Debug, Mode::Recovery, Mode::NotConfigured] {
        assert_eq!(
            judge(&start(1, mode)),
            [Some(Rejection::Mode(1, mode)), Some(Rejection::OtherStage(1))]
        );
    }
}

#[test]
fn a_guest_cannot_pass_as_another_by_extending_its_own_chain() {
    let judge =
        |liar| verdicts(&device(), &proof(&device(), &[liar, guest(|_| ())]), &guest(|_| ()));
    let too_long = Some(Rejection::Length { found: 4, expected: 3 });
    for liar in [
        guest(|it| (it.rollback_index, it.instance_hash) = (1, None)),
        guest(|it| it.signer = b"an extra key"),
        guest(|it| (it.signer, it.instance_hash, it.name) = (b"an extra key", None, None)),
    ] {
        assert_eq!(judge(liar), [Some(Rejection::Extended(3)), too_long.clone()]);
    }
    // This one looks like any bootloader, so only the device's chain gives it away.
    let liar = guest(|it| (it.signer, it.instance_hash) = (b"an extra key", None));
    assert_eq!(judge(liar), [None, too_long]);
}

#[test]
fn an_answer_fits_one_challenge_and_one_guest() {
    let (chain, answer) = proof(&device(), &[guest(|_| ())]);
    let chain = Chain::verify(&chain).unwrap();
    assert_eq!(chain.check_answer(CHALLENGE, &answer), Ok(()));
    assert_eq!(chain.check_answer(b"", &answer), Err(Rejection::EmptyChallenge));
    let other = proof(&device(), &[guest(|it| it.rollback_index = 1)]).1;
    for (challenge, answer) in [
        (&CHALLENGE[1..], &answer[..]),
        (CHALLENGE, &other),
        (CHALLENGE, &answer[1..]),
        (CHALLENGE, &[]),
    ] {
        assert_eq!(chain.check_answer(challenge, answer), Err(Rejection::Answer));
    }
}

#[test]
fn a_right_answer_to_a_challenge_of_under_16_bytes_proves_nothing() {
    let (device, stage) = (device(), guest(|_| ()));
    let device = Handover::verify(&device).unwrap();
    let bytes = device.derive(&stage).unwrap();
    let running = Handover::verify(&bytes).unwrap();
    let (chain, anchor) = (running.chain().to_bytes(), Anchor::Device(device.chain().clone()));
    for (size, expected) in
        [(1, Some("short-challenge")), (15, Some("short-challenge")), (16, None)]
    {
        let challenge = &CHALLENGE[..size];
        let (plain, bound) = (running.answer(challenge), running.bound_answer(challenge, b"key"));
        let verdicts = [
            attest(&chain, &anchor, &stage, challenge, &plain).err(),
            attest_bound(&chain, &anchor, &stage, challenge, b"key", &bound).err(),
        ];
        assert_eq!(verdicts.map(|it| it.as_ref().map(Rejection::code)), [expected; 2], "{size}");
    }
}

#[test]
fn a_guest_whose_start_has_moved_into_a_salt_does_not_pass_as_the_listed_one() {
    let salted = |kernel: &'static str, initrd: &'static str| {
        guest(|it| {
            (it.command_line, it.initrd_digest) = (Some("quiet"), Some(&b"initrd"[..]));
            (it.kernel_salt, it.initrd_salt) = (kernel.as_bytes(), initrd.as_bytes());
        })
    };
    let salts = [("", ""), ("ab", ""), ("a", "b"), ("", "ab")];
    for running in salts {
        let proof = proof(&device(), &[salted(running.0, running.1)]);
        for listed in salts {
            let expected = (running != listed).then_some(Rejection::Config);
            let found = verdicts(&device(), &proof, &salted(listed.0, listed.1));
            assert_eq!(found, [expected.clone(), expected], "{running:?} as {listed:?}");
        }
    }
}

#[test]
fn a_challenge_cannot_have_a_certificate_signed() {
    let device = device();
    let (chain, _) = proof(&device, &[guest(|_| ())]);
    let chain: Vec<ciborium::Value> = ciborium::from_reader(&chain[..]).unwrap();
    let [header, _, payload, signature] = &chain.last().unwrap().as_array().unwrap()[..] else {
        panic!()
    };
    let mut signed = vec![];
    let fields = ["Signature1".into(), header.clone(), b""[..].into(), payload.clone()];
    ciborium::into_writer(&fields.to_vec(), &mut signed).unwrap();

    let issuer = Handover::verify(&device).unwrap();
    let key = issuer.certificates().last().unwrap().key.to_bytes().try_into().unwrap();
    let key = ed25519_dalek::VerifyingKey::from_bytes(&key).unwrap();
    let holds = |bytes: &[u8]| key.verify_strict(&signed, &bytes.try_into().unwrap()).is_ok();
    assert!(holds(signature.as_bytes().unwrap()) && !holds(&issuer.answer(&signed)));
}

#[test]
fn no_changed_or_cut_chain_passes() {
    let (chain, answer) = proof(&device(), &[guest(|_| ())]);
    let (device, mut rng) = (device(), fastrand::Rng::with_seed(6));
    let anchor = Anchor::Device(Handover::verify(&device).unwrap().chain().clone());
    let passes = |chain: &[u8]| attest(chain, &anchor, &guest(|_| ()), CHALLENGE, &answer).is_ok();
    assert!(passes(&chain));
    let root = 1 + Chain::verify(&chain).unwrap().root_key().to_cose().len();
    for at in root..chain.len() {
        let mut changed = chain.clone();
        changed[at] ^= 1 << rng.u8(..8);
        assert!(!passes(&changed) && !passes(&chain[..at]), "{at}");
    }
}

#[test]
fn a_bound_answer_fits_one_channel_and_no_plain_answer_passes_for_it() {
    let (device, stage) = (device(), guest(|_| ()));
    let device = Handover::verify(&device).unwrap();
    let bytes = device.derive(&stage).unwrap();
    let running = Handover::verify(&bytes).unwrap();
    let (chain, anchor) = (running.chain().to_bytes(), Anchor::Device(device.chain().clone()));
    let judge = |challenge: &[u8], binding: &[u8], answer: &[u8]| {
        attest_bound(&chain, &anchor, &stage, challenge, binding, answer).err()
    };
    let answer = running.bound_answer(CHALLENGE, b"key");
    assert_eq!(judge(CHALLENGE, b"key", &answer), None);
    let longer = [CHALLENGE, b"k"].concat();
    for (challenge, binding) in [(CHALLENGE, "other"), (&CHALLENGE[1..], "key"), (&longer, "ey")] {
        let verdict = judge(challenge, binding.as_bytes(), &answer);
        assert_eq!(verdict, Some(Rejection::BoundAnswer));
    }
    assert_eq!(
        judge(b"", b"key", &running.bound_answer(b"", b"key")),
        Some(Rejection::EmptyChallenge)
    );
    assert_eq!(
        judge(CHALLENGE, b"", &running.bound_answer(CHALLENGE, b"")),
        Some(Rejection::EmptyBinding)
    );
    let stranger = guest(|it| it.rollback_index = 1);
    assert!(attest_bound(&chain, &anchor, &stranger, CHALLENGE, b"key", &answer).is_err());

    // The host has the guest answer any tail of the bound message as a plain challenge.
    let size = (CHALLENGE.len() as u64).to_be_bytes();
    let message =
        [b"pvmfw bound challenge\0", &size[..], CHALLENGE, b"\0\0\0\0\0\0\0\x03key"].concat();
    let joined = [CHALLENGE, b"key"].concat();
    let forgeries = (0..message.len()).map(|at| &message[at..]).chain([&joined[..]]);
    for forgery in forgeries {
        let verdict = judge(CHALLENGE, b"key", &running.answer(forgery));
        assert_eq!(verdict, Some(Rejection::BoundAnswer));
        assert_eq!(running.chain().check_answer(forgery, &answer), Err(Rejection::Answer));
    }
}

#[test]
fn a_request_s_signature_fits_one_statement_and_is_no_answer() {
    let device = device();
    let handover = Handover::verify(&device).unwrap();
    let (chain, signature) = (handover.chain(), handover.sign_request(CHALLENGE));
    assert!(chain.signs_request(CHALLENGE, &signature));
    assert!(!chain.signs_request(&CHALLENGE[1..], &signature));
    assert!(!chain.signs_request(CHALLENGE, &handover.answer(CHALLENGE)));
    assert_eq!(chain.check_answer(CHALLENGE, &signature).unwrap_err().code(), "answer-wrong");
}

#[test]
fn mixed_entropy_depends_on_the_secret_the_entropy_the_stage_and_the_tag() {
    let mix = |device: &[u8], entropy, stage: Stage, tag| {
        *Handover::verify(device).unwrap().mix_entropy(&[entropy; 64], &stage, tag)
    };
    let other = Handover::create(&[1; 32], Algorithm::Ed25519, &guest(|_| ())).unwrap();
    let values = std::collections::BTreeSet::from([
        mix(&device(), 0, guest(|_| ()), "a"),
        mix(&other, 0, guest(|_| ()), "a"),
        mix(&device(), 1, guest(|_| ()), "a"),
        mix(&device(), 0, guest(|it| it.rollback_index = 3), "a"),
        mix(&device(), 0, guest(|_| ()), "b"),
    ]);
    assert_eq!(values.len(), 5);
}

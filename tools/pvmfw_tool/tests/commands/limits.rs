//! What `sign` and `pack` accept, the firmware's logic accepts.

use bcc_handover::{Algorithm, Handover, MAX_CERTIFICATES, Mode, Stage};
use fastrand::Rng;

use crate::folder::{PACK, SIGN, Without};
use crate::hazards::{check, packed};

/// A handover with a chain of each length, from 1 certificate to the most.
fn handovers() -> Vec<Vec<u8>> {
    let stage = Stage::new("stage", 1, Mode::Normal);
    let first = Handover::create(&[1; 32], Algorithm::Ed25519, &stage).unwrap().to_vec();
    let next = |it: &Vec<u8>| Some(Handover::verify(it).unwrap().derive(&stage).ok()?.to_vec());
    std::iter::successors(Some(first), next).collect()
}

#[test]
fn a_kernel_that_leaves_no_room_for_its_signature_is_refused_at_once() {
    let folder = packed();
    for size in [2 << 30, (2u64 << 30) - 8191] {
        let script =
            format!("truncate -s {size} kernel; ulimit -d 65536; ! pvmfw-tool {SIGN} -o out 2>&1");
        let message = String::from_utf8(folder.shell(&script)).unwrap();
        assert!(message.contains("with its signature: it is larger than the limit of 2048 MiB"));
    }
}

#[test]
fn a_chain_that_leaves_no_room_for_the_guest_s_certificate_is_refused() {
    let (folder, handovers) = (packed(), handovers());
    assert_eq!(handovers.len(), MAX_CERTIFICATES);
    folder.write("bcc", &handovers[MAX_CERTIFICATES - 1]);
    folder.fails(1, &format!("{PACK} -o image"), "no room for a guest's certificate");
    folder.write("bcc", &handovers[MAX_CERTIFICATES - 2]);
    folder.run(&format!("{PACK} -o image"));
    folder.run(&format!("{SIGN} -o guest"));
    folder.run(&check(""));
}

/// One of the `usual` choices, or now and then one that is at a limit or past it.
fn choose<T: Clone>(rng: &mut Rng, usual: &[T], edges: &[T]) -> T {
    let choices = if rng.u8(..5) == 0 { edges } else { usual };
    choices[rng.usize(..choices.len())].clone()
}

#[test]
fn whatever_sign_accepts_boots() {
    let (folder, mut rng, mut accepted) = (packed().allowing("small-pages"), Rng::with_seed(4), 0);
    let mut kernel = folder.read("kernel");
    for _ in 0..80 {
        let memory: u64 = choose(&mut rng, &[0, 1 << 16, 1 << 24], &[1 << 28, 1 << 39, u64::MAX]);
        kernel[16..24].copy_from_slice(&memory.to_le_bytes());
        kernel[24] = rng.u8(..16);
        folder.write("kernel", &kernel);
        let [long, longer] = [1024, 1025].map(|size| format!("--name {}", "n".repeat(size)));
        let [full, fuller] = [2047, 2048].map(|size| format!("--cmdline {}", "c".repeat(size)));
        let pages = ["0", "12", "20", "128", "256", "512", "1048576"];
        let pages = pages.map(|it| format!("--prop com.android.virt.page_size:{it}"));
        let flags = [
            choose(&mut rng, &["", "--name web"], &[&long, &longer, "--name desktop-trusty"]),
            choose(&mut rng, &["", "--cmdline ro"], &[&full, &fuller, "--cmdline \""]),
            choose(&mut rng, &[""], &pages.each_ref().map(String::as_str)),
            choose(&mut rng, &["", "--console full", "--hash sha512"], &["--console none"]),
            choose(&mut rng, &["", "--rollback-index 1023"], &["--rollback-index 1024"]),
            choose(&mut rng, &[""], &["--prop pvmfw.sealing:versioned", "--prop pvmfw.sealing:x"]),
        ];
        let sign = format!("{SIGN} {} -o guest", flags.join(" "));
        let sign = sign.split_whitespace().collect::<Vec<_>>().join(" ");
        let signed = folder.without("guest").json(&sign);
        // Pages above 64 KiB depend on the host, and have their warning.
        if signed["error"].is_null() && !signed["warnings"].to_string().contains("refuses") {
            let facts = folder.json(&check(""));
            assert_eq!(facts["verdict"], "boot", "{memory:#x}, {sign}: {facts}");
            accepted += 1;
        }
    }
    assert!((25..65).contains(&accepted), "{accepted}");
}

#[test]
fn whatever_pack_accepts_boots_a_guest() {
    let (folder, handovers, mut rng, mut accepted) = (packed(), handovers(), Rng::with_seed(4), 0);
    for _ in 0..40 {
        let certificates = choose(&mut rng, &[1, 2, 8, 31], &[32]);
        folder.write("bcc", &handovers[certificates - 1]);
        // Each blob needs a guest whose pages can hold it.
        let (size, kib) =
            choose(&mut rng, &[(1, 4), (4096, 4), (4097, 8)], &[(65536, 64), (65537, 128)]);
        folder.write("blob", &vec![1; size]);
        let count = choose(&mut rng, &[0, 1, 3, 4], &[30, 31, 32, 60, 63, 64]);
        let blobs = " --reserved-memory web:x,y:blob".repeat(count);
        let version = choose(&mut rng, &["", " --config-version 1.4"], &[" --config-version 1.0"]);
        if folder.without("image").json(&format!("{PACK}{blobs}{version} -o image"))["error"]
            .is_null()
        {
            let kib = if count > 0 { kib } else { 4 };
            folder.run(&format!(
                "{SIGN} --name web --prop com.android.virt.page_size:{kib} -o guest"
            ));
            let facts = folder.json(&check(""));
            assert_eq!(facts["verdict"], "boot", "{certificates}, {count} of {size}: {facts}");
            accepted += 1;
        }
    }
    assert!((12..36).contains(&accepted), "{accepted}");
}

//! Prints how long a policy takes to load, and to check a request, with one device and with many.

use std::error::Error;
use std::fmt::Write;
use std::time::{Duration, Instant};

use bcc_handover::{Algorithm, Guest, Handover, Mode, Stage};
use pvmfw_attest::{Claims, Device, GuestKey, Policy, PolicyEditor, Release, Request};

const CHALLENGE: &[u8] = &[7; 32];

fn time<T>(work: impl FnOnce() -> T) -> (Duration, T) {
    let start = Instant::now();
    let result = work();
    (start.elapsed(), result)
}

fn median(mut all: Vec<Duration>) -> Duration {
    all.sort();
    all[all.len() / 2]
}

fn main() -> Result<(), Box<dyn Error>> {
    let firmware = Stage::new("firmware", 1, Mode::Normal);
    let device = Handover::create(&[1; 32], Algorithm::Ed25519, &firmware)?;
    let device = Handover::verify(&device)?;
    let stage = Guest::new(&[2; 32], b"signer").measure(&[3; 64]);
    let guest = device.derive(&stage)?;
    let request =
        GuestKey::generate()?.request(&Handover::verify(&guest)?, CHALLENGE, &Claims::default())?;
    let mut editor = PolicyEditor::new("")?;
    editor.add_device(Device::Chain(device.chain()))?;
    editor.add_release(Release::new(&stage)?)?;
    let own = editor.finish()?;

    let mut fleets: Vec<(u32, Duration, Policy, Vec<Duration>)> = Vec::new();
    for devices in [1, 100_000] {
        let mut text = own.clone();
        for n in 1..devices {
            write!(text, "\n[[device]]\nroot = \"{n:040x}\"\nfirmware = \"{n:040x}\"\n")?;
        }
        let load = median((0..3).map(|_| time(|| Policy::parse(&text)).0).collect());
        fleets.push((devices, load, Policy::parse(&text)?, Vec::new()));
    }
    // The fleets take turns, so that a busy machine slows both alike.
    for _ in 0..1001 {
        for (_, _, policy, checks) in &mut fleets {
            let (took, verdict) =
                time(|| policy.check(&Request::parse(request.as_bytes())?, CHALLENGE));
            verdict?;
            checks.push(took);
        }
    }
    for (devices, load, _, checks) in fleets {
        let (load, check) = (load.as_secs_f64(), median(checks).as_micros());
        println!(
            "a policy of {devices:6} device(s): {load:.3} s to load, {check} µs for a request"
        );
    }
    Ok(())
}

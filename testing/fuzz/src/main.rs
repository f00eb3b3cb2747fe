//! With the feature `libfuzzer`, this fuzzes the target that `FUZZ_TARGET` names, after it has
//! written the seeds to the folder `FUZZ_SEEDS`. Without it, it runs that target on the files that
//! it is given. With no `FUZZ_TARGET` it lists the targets.

#![cfg_attr(feature = "libfuzzer", no_main)]

use std::backtrace::Backtrace;
use std::path::Path;
use std::sync::LazyLock;
use std::{env, fs, panic, process};

use fuzz::{TARGETS, Target};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let Ok(name) = env::var("FUZZ_TARGET") else {
        TARGETS.iter().for_each(|target| println!("{}", target.name));
        process::exit(0);
    };
    Target::named(&name).unwrap_or_else(|| {
        eprintln!("there is no target {name:?}");
        process::exit(2)
    })
});

fn start() {
    // The script closes standard error, which the host's readers fill with warnings.
    let abort = panic::take_hook();
    panic::set_hook(Box::new(move |fault| {
        println!("{fault}\n{}", Backtrace::capture());
        abort(fault);
    }));
    let seeds: Vec<Vec<u8>> = TARGET.seeds();
    let Some(folder) = env::var_os("FUZZ_SEEDS") else { return };
    for (number, seed) in seeds.iter().enumerate() {
        fs::write(Path::new(&folder).join(format!("seed-{number}")), seed).expect("FUZZ_SEEDS");
    }
}

libfuzzer_sys::fuzz_target!(init: start(), |data: &[u8]| {
    (TARGET.run)(data);
});

#[cfg(not(feature = "libfuzzer"))]
fn main() -> std::io::Result<()> {
    start();
    for file in env::args().skip(1) {
        let is_accepted: bool = (TARGET.run)(&fs::read(&file)?);
        println!("{file}: {}", if is_accepted { "accepted" } else { "refused" });
    }
    Ok(())
}

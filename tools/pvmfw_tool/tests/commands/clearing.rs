//! Linux must clear the pages that it allocates, or their old content reaches a bounce buffer.

use crate::concerns::assert_refuses;
use crate::dma::{BOTH, config, embedded};
use crate::folder::SIGN;
use crate::hazards::{check, linux_with, packed};

const REFUSED: &[&str] = &["uncleared-memory"];

#[test]
fn an_argument_that_turns_it_off_is_refused_in_every_spelling() {
    let folder = packed();
    let sign = |cmdline: &str| format!("{SIGN} --initrd initrd --cmdline {cmdline} -o guest");
    // The argument itself says that the guest is Linux.
    assert_refuses(&folder, &sign("init_on_alloc=0"), REFUSED);
    linux_with(&folder, "");
    for cmdline in [
        "init_on_alloc=0",
        "init-on-alloc=OFF",
        "init_on_alloc=n",
        "init_on_alloc=false",
        "init_on_alloc=disable",
        "init_on_alloc=\"0\"",
        "\"init_on_alloc=01\"",
        "init_on_alloc=1\tinit_on_alloc=0",
        // Linux ignores a value that it does not know, and an older one does not know "enable".
        "init_on_alloc=0\tinit_on_alloc=2",
        "init_on_alloc=0\tinit_on_alloc=enable",
        "page_poison=1",
        "page-poison=on\tinit_on_alloc=1",
        "page_poison=enable",
        "page_poison=y\tpage_poison=disable",
    ] {
        assert_refuses(&folder, &sign(cmdline), REFUSED);
    }
    assert_refuses(&folder, &check("--initrd initrd"), REFUSED);
    assert_refuses(&folder, "sign --key key --kernel guest --keep -o out", REFUSED);
    for cmdline in [
        "init_on_alloc=1",
        "init_on_alloc=0\tinit_on_alloc=on",
        "--\tinit_on_alloc=0",
        "a.init_on_alloc=0",
        "page_poison=off",
        "init_on_alloc=0 --debuggable",
    ] {
        assert_refuses(&folder, &sign(cmdline), &[]);
    }
    assert_refuses(&folder, &check("--initrd initrd"), &[]);
}

#[test]
fn a_kernel_that_lacks_the_default_is_refused_unless_an_argument_makes_up_for_it() {
    let folder = packed();
    let on = "CONFIG_INIT_ON_ALLOC_DEFAULT_ON=y";
    let off = "# CONFIG_INIT_ON_ALLOC_DEFAULT_ON is not set";
    for (line, cmdline, refused) in [
        (off, "ro", REFUSED),
        (off, "init_on_alloc=enable", REFUSED),
        (off, "init_on_alloc=1", &[]),
        (on, "ro", &[]),
    ] {
        let config = config("6.12.9", &format!("{BOTH}{line}\n"));
        let sign = format!("{SIGN} --cmdline {cmdline} -o guest");
        folder.write("config", config.as_bytes());
        linux_with(&folder, "");
        assert_refuses(&folder, &sign, &[]);
        assert_refuses(&folder, &check("--kernel-config config"), refused);

        folder.write("kernel", &[folder.read("kernel"), embedded(&config)].concat());
        assert_refuses(&folder, &sign, refused);
        assert_refuses(&folder, &check(""), refused);
    }
}

//! `sign --console`. What it keeps from a real Linux is tested in `crosvm_tests`.

use test_support::vector;

use crate::folder::{self, PACK, SIGN};

#[test]
fn a_log_is_the_default_unless_the_guest_is_debuggable() {
    let folder = folder::new();
    let sign = format!("{SIGN} --initrd initrd --cmdline ro");
    assert!(folder.make(&sign) == vector("frozen/console-log-1.img"));
    assert!(folder.make(SIGN) == folder.make(&format!("{SIGN} --console log")));
    let debuggable = format!("{sign} --debuggable");
    assert!(folder.make(&debuggable) == folder.make(&format!("{debuggable} --console full")));
    folder.fails(1, &format!("{SIGN} --cmdline console=ttyS0 -o out"), "or give --console full");
}

#[test]
fn a_full_console_adds_nothing_to_the_signature() {
    let folder = folder::new();
    folder.make(&format!("{SIGN} --initrd initrd --cmdline console=ttyS0 --console full"));
    let descriptors = folder.json("inspect out")["descriptors"].as_array().unwrap().clone();
    assert_eq!((descriptors.len(), &descriptors[2]["text"]), (3, &"console=ttyS0".into()));
}

/// An instance disk opens only for the `code` that it was sealed to.
#[test]
fn a_full_console_gives_the_code_of_a_guest_that_names_no_console() {
    let folder = folder::new();
    folder.write("old", &vector("frozen/signed-1.img"));
    let code =
        |name| folder.json(&format!("measure --kernel {name} --initrd initrd"))["code"].take();
    assert!(code("old").is_string());
    for (flags, is_same) in
        [("kernel --console full", true), ("old --keep", true), ("kernel", false), ("old", false)]
    {
        folder.make(&format!("sign --key key --initrd initrd --kernel {flags}"));
        assert_eq!(code("out") == code("old"), is_same, "{flags}");
    }
}

#[test]
fn the_console_s_arguments_come_first_and_a_debug_initrd_is_spared_them() {
    let folder = folder::new();
    folder.run(&format!("{PACK} -o image"));
    folder.write("debug", b"a debug initrd");
    let line = |initrd| {
        let facts = folder.json(&format!("check --image image --kernel guest --initrd {initrd}"));
        facts["command_line"].as_str().unwrap().to_owned()
    };
    for console in ["none", "log"] {
        let flags = format!("--initrd initrd --debug-initrd debug --console {console}");
        folder.run(&format!("{SIGN} {flags} --cmdline ro -o guest"));
        let normal = line("initrd");
        assert!(normal.starts_with(&format!("panic=-1 pvmfw.console={console} ")), "{normal}");
        assert!(normal.ends_with(" ro") && normal.contains("earlycon") == (console == "log"));
        assert_eq!(line("debug"), "panic=-1 console=ttyS0 ro");
    }
}

#[test]
fn an_argument_that_would_undo_the_console_is_refused() {
    let folder = folder::new();
    let sign = |console: &str, cmdline: &str| {
        format!("{SIGN} --console {console} --cmdline {cmdline} -o out")
    };
    for cmdline in ["console=hvc0", "\"console=ttyS0\"", "8250.nr-uarts=4", "sysrq_always_enabled"]
    {
        folder.fails(1, &sign("log", cmdline), "would get around --console");
    }
    folder.fails(1, &sign("none", "earlycon"), "would get around --console");
    folder.fails(1, &sign("full", "pvmfw.console=log"), "use --console for that");
    folder.fails(2, &sign("quiet", "ro"), "[possible values: none, log, full]");
    let ours = "virtio_console,virtio_input,usbcore,hid,rc_core";
    folder.fails(1, &sign("log", "module_blacklist=hid"), &format!("add {ours} to it"));
    folder.run(&sign("log", &format!("module_blacklist=floppy,{ours}")));
    folder.run(&sign("log", "--\tconsole=for-init"));
}

/// The arguments are measured as code, so other ones would lock a guest out of its instance disk.
#[test]
fn each_console_signs_the_same_bytes_as_ever() {
    let folder = folder::new();
    for console in ["none", "log"] {
        let signed =
            folder.make(&format!("{SIGN} --initrd initrd --console {console} --cmdline ro"));
        assert!(signed == vector(&format!("frozen/console-{console}-1.img")), "{console}");
    }
}

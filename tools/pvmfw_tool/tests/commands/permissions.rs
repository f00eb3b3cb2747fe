//! Who may use a policy after it is edited, and under which names.

use crate::concerns::{assert_refuses, assert_warns};
use crate::fleet::text;
use crate::folder::{self, Folder};

/// Lets the user 1000 read the file `acl`, and every new file in the folder `inherits`. Each entry of
/// an ACL is a tag, permissions and an ID.
const SET_ACLS: &str = r#"python3 -c "
import os, struct
entries = [(1, 6, -1), (2, 4, 1000), (4, 0, -1), (16, 4, -1), (32, 0, -1)]
acl = struct.pack('<I', 2) + b''.join(struct.pack('<HHi', *it) for it in entries)
os.setxattr('acl', 'system.posix_acl_access', acl)
os.setxattr('inherits', 'system.posix_acl_default', acl)""#;

const SHOW: &str = r#"python3 -c "
import os, sys
for name in sys.argv[1:]:
    it = os.stat(name)
    acls = [os.getxattr(name, key).hex() for key in os.listxattr(name) if 'posix_acl' in key]
    print(name, it.st_uid, it.st_gid, oct(it.st_mode), acls)""#;

fn with_policy() -> Folder {
    let folder = folder::new();
    folder.run("policy add policy --device bcc");
    folder
}

#[test]
fn an_edited_policy_keeps_its_owner_its_mode_and_its_acl() {
    let (folder, names) = (with_policy().with_root(), "team open acl inherits/policy");
    folder.shell(&format!(
        "mkdir -m 777 inherits && for name in {names}; do cp policy $name; done
        chown 1000:1001 team && chmod 664 team && chmod 644 open && chmod 640 inherits/policy
        {SET_ACLS}"
    ));
    let before = text(&folder, &format!("{SHOW} {names}"));
    assert!(
        before.contains("team 1000 1001 0o100664 []") && before.contains("640 ['02"),
        "{before}"
    );
    folder.shell(&format!(
        "umask 077
        for name in {names}; do pvmfw-tool policy revoke $name --device bcc; grep revoked $name; done"
    ));
    assert_eq!(text(&folder, &format!("{SHOW} {names}")), before);
}

#[test]
fn a_policy_that_cannot_be_given_back_to_its_owner_is_refused() {
    let folder = with_policy().with_root();
    let revoke = "setpriv --bounding-set -chown --inh-caps -chown \
                  pvmfw-tool policy revoke policy --device bcc";
    let said = text(
        &folder,
        &format!("chown 1000:1001 policy && cp policy old && ! {revoke} 2>&1 && cmp policy old"),
    );
    assert!(said.ends_with("--allow owner-changes\n") && said.contains("user 1000"), "{said}");
    folder.shell(&format!("{revoke} --allow owner-changes && grep revoked policy"));
}

#[test]
fn a_policy_with_a_hard_link_is_refused_and_a_symbolic_link_stays() {
    let folder = with_policy();
    folder.shell("ln policy hard && ln -s policy soft && pvmfw-tool bcc new -o other");
    assert_refuses(&folder, "policy revoke soft --device bcc", &["hard-linked: has 2 names"]);
    assert_warns(&folder, "policy add soft --device other", &[]);
    assert_eq!(text(&folder, "test -L soft && grep -c ^root policy hard"), "policy:3\nhard:1\n");
}

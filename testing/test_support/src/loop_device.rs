//! A real block device that belongs to one test.

use crate::Folder;

/// A loop device on a file. It is unmounted and detached when this is dropped.
#[derive(Debug)]
pub struct LoopDevice<'a> {
    folder: &'a Folder,
    /// The device's path, such as `/dev/loop0`.
    pub path: String,
}

impl<'a> LoopDevice<'a> {
    /// `arguments` are those of losetup, and end with the file. The folder must run its commands
    /// [as root](Folder::with_root).
    #[track_caller]
    pub fn attach(folder: &'a Folder, arguments: &str) -> Self {
        let path = folder.shell(&format!(
            "losetup --find --show {arguments} ||
                {{ echo 'this test needs a free loop device; in a container, add --privileged' >&2; exit 1; }}"
        ));
        Self { folder, path: String::from_utf8(path).unwrap().trim_end().into() }
    }

    /// Mounts the device on the folder `mounted`.
    #[track_caller]
    pub fn mount(&self, options: &str) {
        self.folder.shell(&format!("mkdir -p mounted && mount -o {options} {} mounted", self.path));
    }
}

impl Drop for LoopDevice<'_> {
    fn drop(&mut self) {
        let script = format!("umount {0}; losetup --detach {0}", self.path);
        let _ = self.folder.command("sh").args(["-c", &script]).output();
    }
}

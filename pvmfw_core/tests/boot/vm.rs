//! A VM as data, whose host is honest until a test changes something.

use std::cell::{Cell, RefCell};
use std::fmt;
use std::ops::Range;
use std::sync::{Arc, LazyLock, Mutex};

use avb::HashAlgorithm;
use avb::sign::{Builder, SigningKey, append_footer};
use config_header::Entry;
use dtbo_apply::{Node, Tree};
use pvmfw_core::{DiskVisitor, Machine, PciBus, Plan, Platform, Reason, Refusal, Slot};
use test_support::{root_overlay, vector};

pub const KERNEL: u64 = 0x8020_0000;
pub const INITRD: u64 = 0x8100_0000;
pub const TREE: u64 = 0x8800_0000;

pub static KEY: LazyLock<SigningKey> =
    LazyLock::new(|| SigningKey::parse(&vector("keys/rsa2048.pem")).unwrap());

#[derive(Clone)]
pub struct Vm {
    pub slot: Slot<'static>,
    pub blobs: Vec<(Entry, Vec<u8>)>,
    pub tree: Tree,
    pub tree_address: u64,
    pub kernel: Vec<u8>,
    pub initrd: Option<Vec<u8>>,
    pub granule: u64,
    pub has_large_stack: bool,
    /// The next byte of entropy, after which they count up.
    pub entropy: Option<u8>,
    /// The bytes that a host which answers the TRNG gives before those.
    pub chosen_entropy: Vec<u8>,
    /// What the hypervisor knows of assigned devices.
    pub tokens: Option<Tokens>,
    /// The one disk on the bus, which clones share.
    pub disk: Option<Arc<Mutex<Vec<u8>>>>,
    /// The buses that were searched for disks, by this VM or a clone.
    pub searched: Arc<Mutex<Vec<PciBus>>>,
}

#[derive(Clone, Default)]
pub struct Tokens {
    /// A guest address, a size, and the physical address behind them.
    pub mmio: Vec<(u64, u64, u64)>,
    /// A pvIOMMU and a stream, and the physical pair behind them.
    pub dma: Vec<((u32, u32), (u64, u64))>,
}

impl Vm {
    pub fn crosvm() -> Self {
        Self::with_tree("trees/crosvm-2cpu-swiotlb8-avf-overlay.dtb")
    }

    pub fn qemu() -> Self {
        Self::with_tree("trees/qemu-7.2-virt-gicv3-8cpu-2gib.dtb")
    }

    pub fn with_tree(name: &str) -> Self {
        let platform = if name.contains("qemu") { Platform::QemuVirt } else { Platform::Crosvm };
        Self::on(platform, Tree::parse(&vector(name)).unwrap())
    }

    pub fn on(platform: Platform, mut tree: Tree) -> Self {
        tree.apply(&Tree::parse(&vector("guest/host.dtbo")).unwrap()).unwrap();
        if platform == Platform::QemuVirt {
            tree.node_mut("/memory").unwrap().set_u64s("reg", &[0x8000_0000, 0x4000_0000]);
        }
        let vm = Self {
            slot: Slot::new(platform, KEY.public_key()),
            blobs: vec![(Entry::Handover, vector("dice/ed25519-normal.bcc"))],
            tree,
            tree_address: TREE,
            kernel: vec![],
            initrd: None,
            granule: 4096,
            has_large_stack: true,
            entropy: Some(1),
            chosen_entropy: vec![],
            tokens: None,
            disk: None,
            searched: Arc::default(),
        };
        vm.guest(vector("guest/sha256-rsa2048.img"), None)
    }

    pub fn guest(mut self, kernel: Vec<u8>, initrd: Option<Vec<u8>>) -> Self {
        let config = self.tree.root_mut().ensure_child("config");
        config.set_u64s("kernel-address", &[KERNEL]).set_u32("kernel-size", kernel.len() as u32);
        let chosen = self.tree.root_mut().ensure_child("chosen");
        chosen.remove_property("linux,initrd-start").remove_property("linux,initrd-end");
        if let Some(initrd) = &initrd {
            chosen.set_u32("linux,initrd-start", INITRD as u32);
            chosen.set_u64s("linux,initrd-end", &[INITRD + initrd.len() as u64]);
        }
        Self { kernel, initrd, ..self }
    }

    /// Signs the sample kernel with whatever `describe` adds.
    pub fn signed(self, describe: impl FnOnce(&mut Builder) -> &mut Builder) -> Self {
        self.guest(sign(&KEY, describe, |_| ()), None)
    }

    pub fn with_initrd(self, descriptor: &str) -> Self {
        let kernel = sign(&KEY, |vbmeta| vbmeta.hash(descriptor, b"", b"initrd"), |_| ());
        self.guest(kernel, Some(b"initrd".into()))
    }

    pub fn blob(mut self, entry: Entry, blob: Vec<u8>) -> Self {
        self.blobs.push((entry, blob));
        self
    }

    /// Merges source into the root of the host's tree.
    pub fn host(mut self, content: &str) -> Self {
        self.tree.apply(&Tree::parse(&root_overlay(content)).unwrap()).unwrap();
        self
    }

    pub fn edit<T>(mut self, path: &str, change: impl FnOnce(&mut Node) -> T) -> Self {
        change(self.tree.node_mut(path).expect(path));
        self
    }

    pub fn without(self, path: &str, name: &str) -> Self {
        self.edit(path, |node| {
            let had = node.remove_child(name).is_some() || node.property(name).is_some();
            assert!(had, "{path} has no {name}");
            node.remove_property(name);
        })
    }

    pub fn config(&self) -> Vec<u8> {
        let empty = config_header::Builder::new(&[]);
        self.blobs.iter().fold(empty, |all, (entry, blob)| all.blob(*entry, blob)).build().unwrap()
    }

    pub fn run_with<'a>(
        &'a self,
        config: &'a [u8],
        tree: &[u8],
    ) -> (Result<Plan<'a>, Refusal>, Vec<String>) {
        let initrd = self.initrd.as_deref().unwrap_or_default();
        let model = Model {
            loaded: [(self.tree_address, tree), (KERNEL, &self.kernel), (INITRD, initrd)],
            granule: self.granule,
            has_large_stack: self.has_large_stack,
            tokens: self.tokens.as_ref(),
            disk: self.disk.as_deref(),
            searched: &self.searched,
            entropy: Cell::new(self.entropy),
            chosen_entropy: RefCell::new(self.chosen_entropy.iter()),
            warnings: RefCell::default(),
        };
        let outcome = pvmfw_core::boot(&self.slot, config, self.tree_address, &model);
        (outcome, model.warnings.take())
    }

    pub fn run(&self) -> (Result<Plan<'static>, Refusal>, Vec<String>) {
        // A plan borrows from these, and tests like to keep plans.
        let (this, config): (&Self, _) = (Box::leak(Box::new(self.clone())), self.config().leak());
        this.run_with(config, &self.tree.to_bytes().unwrap())
    }

    #[track_caller]
    pub fn plan(&self) -> Plan<'static> {
        self.run().0.unwrap()
    }

    #[track_caller]
    pub fn guest_tree(&self) -> Tree {
        let tree = Tree::parse(&self.plan().tree).unwrap();
        assert_distinct_phandles(tree.root(), &mut vec![]);
        tree
    }

    #[track_caller]
    pub fn guest_property(&self, path: &str, name: &str) -> Option<Vec<u8>> {
        self.guest_tree().node(path)?.property(name).map(Vec::from)
    }

    #[track_caller]
    pub fn assert_refused(&self, reason: Reason, cause: &str) {
        let refusal = self.run().0.expect_err(cause);
        assert!(refusal.to_string().contains(cause), "\"{refusal}\" lacks \"{cause}\"");
        assert_eq!(refusal.reason(), reason, "{refusal}");
    }
}

fn assert_distinct_phandles<'a>(node: &'a Node, seen: &mut Vec<&'a [u8]>) {
    if let Some(phandle) = node.property("phandle") {
        assert!(phandle != [0; 4] && !seen.contains(&phandle), "{}", node.name());
        seen.push(phandle);
    }
    node.children().for_each(|child| assert_distinct_phandles(child, seen));
}

/// The sample kernel, signed. `edit` may change the finished vbmeta.
pub fn sign(
    key: &SigningKey,
    describe: impl FnOnce(&mut Builder) -> &mut Builder,
    edit: impl FnOnce(&mut Vec<u8>),
) -> Vec<u8> {
    let mut kernel = vector("guest/kernel-unsigned.bin");
    let mut builder = Builder::new(HashAlgorithm::Sha256);
    let mut vbmeta = describe(&mut builder).hash("boot", b"", &kernel).sign(key).unwrap();
    edit(&mut vbmeta);
    append_footer(&mut kernel, &vbmeta);
    kernel
}

struct Model<'a> {
    loaded: [(u64, &'a [u8]); 3],
    granule: u64,
    has_large_stack: bool,
    entropy: Cell<Option<u8>>,
    chosen_entropy: RefCell<std::slice::Iter<'a, u8>>,
    tokens: Option<&'a Tokens>,
    disk: Option<&'a Mutex<Vec<u8>>>,
    searched: &'a Mutex<Vec<PciBus>>,
    warnings: RefCell<Vec<String>>,
}

impl Machine for Model<'_> {
    fn memory(&self, range: Range<u64>) -> Result<&[u8], Refusal> {
        assert!(linker::RAM_START <= range.start && range.start < range.end, "{range:x?}");
        assert!(range.end <= linker::ADDRESS_LIMIT, "{range:x?}");
        let found = self.loaded.iter().find_map(|&(address, bytes)| {
            bytes.get(range.start.checked_sub(address)? as usize..(range.end - address) as usize)
        });
        found.ok_or_else(|| {
            Refusal::new(Reason::InvalidFdt, format_args!("nothing is loaded there"))
        })
    }

    fn entropy(&self, bytes: &mut [u8]) -> Result<(), Refusal> {
        for byte in bytes {
            if let Some(chosen) = self.chosen_entropy.borrow_mut().next() {
                *byte = *chosen;
                continue;
            }
            *byte = self
                .entropy
                .get()
                .ok_or(Refusal::new(Reason::InternalError, format_args!("dry")))?;
            self.entropy.set(Some(byte.wrapping_add(1)));
        }
        Ok(())
    }

    fn visit_disks(&self, bus: &PciBus, visit: &mut DiskVisitor<'_>) -> Result<(), Refusal> {
        self.searched.lock().unwrap().push(bus.clone());
        self.disk.map_or(Ok(()), |disk| visit(&mut *disk.lock().unwrap()).map(drop))
    }

    fn with_large_stack(&self, work: &mut dyn FnMut()) -> Result<(), Refusal> {
        let none = Refusal::new(Reason::InternalError, format_args!("no large stack"));
        self.has_large_stack.then(work).ok_or(none)
    }

    fn can_assign_devices(&self) -> bool {
        self.tokens.is_some()
    }

    fn mmio_token(&self, address: u64) -> Option<u64> {
        assert!(!(linker::IMAGE.start..0x9000_0000).contains(&address), "a hypercall names memory");
        let mut ranges = self.tokens?.mmio.iter();
        ranges.find_map(|&(start, size, physical)| {
            Some(physical + address.checked_sub(start).filter(|&at| at < size)?)
        })
    }

    fn dma_token(&self, pviommu: u32, stream: u32) -> Option<(u64, u64)> {
        self.tokens?.dma.iter().find(|pair| pair.0 == (pviommu, stream)).map(|pair| pair.1)
    }

    fn granule(&self) -> u64 {
        self.granule
    }

    fn warn(&self, message: fmt::Arguments<'_>) {
        self.warnings.borrow_mut().push(message.to_string());
    }
}

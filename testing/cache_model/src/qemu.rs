//! Version 4 of QEMU's plugin interface, as far as the plugin uses it. The crates that bind it are
//! under the GPL, which `deny.toml` does not allow.

use std::ffi::{CStr, c_char, c_int, c_uint, c_void};
use std::sync::{Mutex, OnceLock};
use std::{ptr, slice};

use crate::instruction::Instruction;
use crate::plugin::{self, Follower};

/// A pointer that only QEMU follows.
type Handle = *mut c_void;

const READS_NO_REGISTERS: c_uint = 0;
const READS_REGISTERS: c_uint = 1;
const LOADS_AND_STORES: c_uint = 3;

/// GLib's `GArray` or `GByteArray`.
#[repr(C)]
struct Array<T> {
    data: *const T,
    length: c_uint,
}

#[repr(C)]
struct Register {
    handle: Handle,
    name: *const c_char,
    feature: *const c_char,
}

// QEMU, or the GLib that it links, has these when it loads the plugin.
unsafe extern "C" {
    safe fn qemu_plugin_register_vcpu_init_cb(id: u64, call: extern "C" fn(u64, c_uint));
    safe fn qemu_plugin_register_vcpu_tb_trans_cb(id: u64, call: unsafe extern "C" fn(u64, Handle));
    fn qemu_plugin_register_vcpu_insn_exec_cb(
        instruction: Handle,
        call: extern "C" fn(c_uint, *const c_void),
        flags: c_uint,
        data: *const c_void,
    );
    fn qemu_plugin_register_vcpu_mem_cb(
        instruction: Handle,
        call: extern "C" fn(c_uint, u32, u64, *const c_void),
        flags: c_uint,
        kinds: c_uint,
        data: *const c_void,
    );
    fn qemu_plugin_tb_n_insns(block: Handle) -> usize;
    fn qemu_plugin_tb_get_insn(block: Handle, index: usize) -> Handle;
    fn qemu_plugin_insn_vaddr(instruction: Handle) -> u64;
    fn qemu_plugin_insn_data(instruction: Handle, bytes: *mut u8, size: usize) -> usize;
    safe fn qemu_plugin_mem_size_shift(access: u32) -> c_uint;
    safe fn qemu_plugin_mem_is_store(access: u32) -> bool;
    fn qemu_plugin_get_registers() -> *const Array<Register>;
    fn qemu_plugin_read_register(register: Handle, value: *mut Array<u8>) -> c_int;
    safe fn g_byte_array_new() -> *mut Array<u8>;
    fn g_byte_array_unref(array: *mut Array<u8>);
}

static PLUGIN: OnceLock<Mutex<Box<dyn Follower>>> = OnceLock::new();
/// The handles of x0 to x30.
static REGISTERS: OnceLock<[usize; 31]> = OnceLock::new();

#[unsafe(export_name = "qemu_plugin_version")]
static VERSION: c_int = 4;

#[unsafe(export_name = "qemu_plugin_install")]
unsafe extern "C" fn install(id: u64, _: Handle, count: c_int, all: *const *const c_char) -> c_int {
    // SAFETY: QEMU passes `count` strings.
    let argument = |index| unsafe { CStr::from_ptr(*all.add(index)) }.to_str().ok();
    let arguments: Vec<_> = (0..count as usize).filter_map(argument).collect();
    let Some(plugin) = plugin::follower(&arguments) else {
        eprintln!("cache_model needs report=FILE and config=ADDRESS, or census=FILE");
        return 1;
    };
    PLUGIN.get_or_init(|| Mutex::new(plugin));
    qemu_plugin_register_vcpu_init_cb(id, on_new_cpu);
    qemu_plugin_register_vcpu_tb_trans_cb(id, on_translation);
    0
}

extern "C" fn on_new_cpu(_: u64, _: c_uint) {
    // SAFETY: This runs on a CPU's thread. The array is ours, and we never free it.
    let all = unsafe { elements(qemu_plugin_get_registers()) };
    // SAFETY: Each register has a name, which lasts as long as QEMU runs.
    let name = |register: &Register| unsafe { CStr::from_ptr(register.name) }.to_str();
    let handle = |number| {
        let register = all.iter().find(|register| name(register) == Ok(&format!("x{number}")));
        register.expect("the CPU is not arm64").handle.expose_provenance()
    };
    REGISTERS.get_or_init(|| std::array::from_fn(handle));
}

unsafe extern "C" fn on_translation(_: u64, block: Handle) {
    // SAFETY: QEMU's block is valid during this call.
    for index in 0..unsafe { qemu_plugin_tb_n_insns(block) } {
        // SAFETY: So is each of its instructions.
        unsafe { follow(qemu_plugin_tb_get_insn(block, index)) };
    }
}

/// # Safety
///
/// `instruction` must belong to the block that QEMU is translating.
unsafe fn follow(instruction: Handle) {
    // SAFETY: The caller vouches for the instruction.
    let address = unsafe { qemu_plugin_insn_vaddr(instruction) };
    if !plugin::CODE.contains(&address) {
        return;
    }
    let mut bytes = [0; 4];
    // SAFETY: As above, and QEMU writes no more than the given size.
    unsafe { qemu_plugin_insn_data(instruction, bytes.as_mut_ptr(), bytes.len()) };
    let word = u32::from_le_bytes(bytes);
    // The image lies below 4 GiB, so its addresses leave room for the word.
    let data = ptr::without_provenance((address as usize) << 32 | word as usize);
    if PLUGIN.wait().lock().unwrap().wants_steps() {
        // SAFETY: As above. QEMU only hands `data` back.
        unsafe {
            qemu_plugin_register_vcpu_insn_exec_cb(instruction, on_step, READS_NO_REGISTERS, data)
        };
    }
    if Instruction::decode(word).is_some() {
        // SAFETY: As above. QEMU only hands `data` back.
        unsafe {
            qemu_plugin_register_vcpu_insn_exec_cb(instruction, on_execution, READS_REGISTERS, data)
        };
    } else {
        let (flags, kinds) = (READS_NO_REGISTERS, LOADS_AND_STORES);
        // SAFETY: As above. QEMU only hands `data` back.
        unsafe { qemu_plugin_register_vcpu_mem_cb(instruction, on_access, flags, kinds, data) };
    }
}

extern "C" fn on_step(_: c_uint, data: *const c_void) {
    PLUGIN.wait().lock().unwrap().step(data.addr() as u64 >> 32, data.addr() as u32);
}

extern "C" fn on_execution(_: c_uint, word: *const c_void) {
    let read = |number: usize| {
        // The number 31 is the zero register.
        let Some(&handle) = REGISTERS.wait().get(number) else { return 0 };
        let array = g_byte_array_new();
        // SAFETY: The handle is QEMU's, and this callback was registered to read registers.
        unsafe { qemu_plugin_read_register(ptr::with_exposed_provenance_mut(handle), array) };
        // SAFETY: The bytes are copied before the array is freed.
        let bytes = unsafe { elements(array) }.try_into().expect("a register has 8 bytes");
        // SAFETY: The array is not used again.
        unsafe { g_byte_array_unref(array) };
        u64::from_le_bytes(bytes)
    };
    if let Some(instruction) = Instruction::decode(word.addr() as u32) {
        PLUGIN.wait().lock().unwrap().execute(instruction, &read);
    }
}

extern "C" fn on_access(_: c_uint, access: u32, address: u64, _: *const c_void) {
    let range = address..address + (1 << qemu_plugin_mem_size_shift(access));
    PLUGIN.wait().lock().unwrap().access(range, qemu_plugin_mem_is_store(access));
}

/// # Safety
///
/// `array` must be one of GLib's, and stay unchanged while the result is in use.
unsafe fn elements<'a, T>(array: *const Array<T>) -> &'a [T] {
    // SAFETY: The caller vouches for the array.
    match unsafe { array.read() } {
        Array { length: 0, .. } => &[],
        // SAFETY: An array that is not empty points at its elements.
        Array { data, length } => unsafe { slice::from_raw_parts(data, length as usize) },
    }
}

/*
 * The smallest bootloader that calls pvmfw_step(), for QEMU's virt. The test puts the inputs into
 * RAM, and reads the results from there. Each call's result goes to the console.
 */
#include "pvmfw_step.h"

/* Callers that were compiled against version 1 of the header have these numbers. Never change one. */
#define AT(field, offset) _Static_assert(offsetof(struct pvmfw_step, field) == offset, #field)
AT(version, 0); AT(mode, 4); AT(flags, 8); AT(handover, 16);
AT(code_hash, 32); AT(authority_hash, 96); AT(hidden, 160); AT(security_version, 224);
AT(stored_indexes, 232); AT(stored_index_count, 240); AT(firmware, 248);
AT(overlay, 264); AT(vm_dtbo, 280); AT(reference_tree, 296);
AT(region.data, 312); AT(region.size, 320); AT(region_address, 328);
AT(tree, 336); AT(scratch, 352); AT(region_size, 368); AT(message, 376);
_Static_assert(sizeof(struct pvmfw_step) == 568 && PVMFW_STEP_VERSION == 1, "the layout");
_Static_assert(PVMFW_STEP_MODE_NORMAL == 1 && PVMFW_STEP_MODE_DEBUG == 2, "the modes");
_Static_assert(PVMFW_STEP_RESETTABLE == 1 && PVMFW_STEP_RKP_VM == 2, "the flags");

#define MIB 0x100000
/* Each input has 2 MiB, and starts with its size in 8 bytes. */
#define INPUT(n) ((uint8_t *)0x41000000 + 2 * MIB * (n))
#define REGION ((uint8_t *)0x42000000)
#define TREE ((uint8_t *)0x42200000)
#define REGISTERS ((uint64_t *)0x42400000)
#define HANDOVER ((uint8_t *)0x42500000)
/* The test checks that nothing is written below this. */
#define SCRATCH ((uint8_t *)0x42700001)

enum { OWN, FIRMWARE, HOST_TREE, OVERLAY, VM_DTBO, REFERENCE };

/* call() gives the registers that a callee must keep known values, and saves all after the call. */
int call(struct pvmfw_step *step, uint64_t *registers);
__asm__(".section .text.start\n"
	".global _start\n"
	"_start: mov x0, #3 << 20\n msr cpacr_el1, x0\n isb\n"
	"mov x0, #0x40f00000\n mov sp, x0\n bl main\n"
	"mov x0, #0x84000000\n add x0, x0, #8\n hvc #0\n"
	".text\n"
	"call: stp x1, x30, [sp, #-16]!\n"
	".irp n, 18,19,20,21,22,23,24,25,26,27,28,29\n str x\\n, [sp, #-16]!\n mov x\\n, #\\n\n .endr\n"
	".irp n, 8,9,10,11,12,13,14,15\n movi v\\n\\().8b, #\\n\n .endr\n"
	"bl pvmfw_step\n"
	"ldr x30, [sp, #12 * 16]\n"
	".irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,17,18,19,20,21,22,23,24,25,26,27,28,29\n"
	"str x\\n, [x30, #8 * \\n]\n str q\\n, [x30, #256 + 16 * \\n]\n .endr\n"
	"stp q30, q31, [x30, #256 + 16 * 30]\n"
	".irp n, 29,28,27,26,25,24,23,22,21,20,19,18\n ldr x\\n, [sp], #16\n .endr\n"
	"ldp x1, x30, [sp], #16\n ret\n");

static struct pvmfw_step step;
static struct pvmfw_step_index stored[] = { { "vbmeta", 7 }, { "bl1", 2 } };

static void print(const char *text)
{
	while (*text)
		*(volatile uint32_t *)0x9000000 = *text++;
}

static struct pvmfw_step_input input(int n)
{
	return (struct pvmfw_step_input){ INPUT(n) + 8, *(uint64_t *)INPUT(n) };
}

static void copy(uint8_t *to, int n)
{
	__builtin_memcpy(to, input(n).data, input(n).size);
}

static int is_zero(const uint8_t *bytes, size_t size)
{
	while (size--)
		if (*bytes++)
			return 0;
	return 1;
}

static void prepare(void)
{
	copy(HANDOVER, OWN);
	copy(TREE, HOST_TREE);
	step = (struct pvmfw_step){
		.version = PVMFW_STEP_VERSION,
		.mode = PVMFW_STEP_MODE_NORMAL,
		.flags = PVMFW_STEP_RESETTABLE | PVMFW_STEP_RKP_VM,
		.handover = { HANDOVER, input(OWN).size },
		.code_hash = { 1 },
		.authority_hash = { 2 },
		.hidden = { 3 },
		.security_version = 4,
		.stored_indexes = stored,
		.stored_index_count = 2,
		.firmware = input(FIRMWARE),
		.overlay = input(OVERLAY),
		.vm_dtbo = input(VM_DTBO),
		.reference_tree = input(REFERENCE),
		.region = { REGION, PVMFW_STEP_MAX_REGION },
		.region_address = (uint64_t)REGION,
		.tree = { TREE, input(HOST_TREE).size + input(REFERENCE).size + 512 },
		.scratch = { SCRATCH, PVMFW_STEP_SCRATCH_SIZE(input(HOST_TREE).size) },
	};
}

static void run(const char *name)
{
	static const char *const results[] = {
		[PVMFW_STEP_OK] = "ok",
		[PVMFW_STEP_BAD_CALL] = "call",
		[PVMFW_STEP_BAD_HANDOVER] = "handover",
		[PVMFW_STEP_BAD_ENTRY] = "entry",
		[PVMFW_STEP_BAD_TREE] = "tree",
		[PVMFW_STEP_NO_ROOM] = "room",
	};
	int result = call(&step, REGISTERS);
	size_t config = input(FIRMWARE).size;

	print(name), print(": "), print(results[result]), print(": "), print(step.message);
	if (!is_zero(step.handover.data, step.handover.size) || !is_zero(step.hidden, 64) ||
	    !is_zero(SCRATCH, step.scratch.size))
		print(" NOT WIPED");
	if (result && (!is_zero(REGION + config, 0x10000) ||
		       __builtin_memcmp(TREE, input(HOST_TREE).data, input(HOST_TREE).size)))
		print(" CHANGED");
	print("\n");
}

#define WITH(change) (prepare(), change, run(#change))

void main(void)
{
#ifdef MISTAKES
	WITH(step.version = 2);
	WITH(step.mode = 0);
	WITH(step.flags = 4);
	WITH(step.stored_index_count = 65);
	WITH(stored[1].name = "vbmeta");
	WITH(stored[1].name = 0);
	stored[1].name = "bl1";
	WITH(step.overlay.data = 0);
	WITH(step.overlay.data = TREE);
	WITH(step.firmware.size = 0);
	WITH(step.region_address += 4096);
	WITH(HANDOVER[step.handover.size - 1] ^= 1);
	WITH(step.vm_dtbo = input(FIRMWARE));
	WITH(step.tree.size = 100);
	WITH(step.region_address = 0x50000000);
	WITH(step.region.size = input(FIRMWARE).size);
	WITH(step.tree.size = input(HOST_TREE).size);
	WITH(step.scratch.size = 0x10000);
	WITH(step.scratch.size = 0x80000);
#endif
	/* A bootloader may have read the whole partition, with its header, into the region. */
	prepare();
	copy(REGION + 4096, FIRMWARE);
	step.firmware.data = REGION + 4096;
	run("right");
	REGISTERS[31] = step.region_size;
	for (size_t at = 0; at < input(OWN).size; at++)
		((volatile uint8_t *)input(OWN).data)[at] = 0;
}

/* SPDX-License-Identifier: Apache-2.0 */
/*
 * The last step of a bootloader that brings up pvmfw. Link with libpvmfw_step.a.
 * docs/bring-up.md explains each input, and where the call goes.
 */
#ifndef PVMFW_STEP_H
#define PVMFW_STEP_H

/* A loader with its own size_t, uint8_t, uint32_t and uint64_t may define this. */
#ifndef PVMFW_STEP_HAVE_TYPES
#include <stddef.h>
#include <stdint.h>
#endif

#ifdef __cplusplus
extern "C" {
#endif

/* The layout of struct pvmfw_step. Later libraries keep taking this one. */
#define PVMFW_STEP_VERSION 1

/* The region starts and ends at a multiple of this. */
#define PVMFW_STEP_ALIGNMENT 0x10000
/* No region is larger. */
#define PVMFW_STEP_MAX_REGION 0x200000
/* Enough scratch memory for a usual host tree of this many bytes, not counting its free space, and
 * for entries of up to 64 KiB. */
#define PVMFW_STEP_SCRATCH_SIZE(tree_size) (0x100000 + 16 * (size_t)(tree_size))

/* Values of `mode`. */
#define PVMFW_STEP_MODE_NORMAL 1 /* only if verified boot is enforced */
#define PVMFW_STEP_MODE_DEBUG 2
#define PVMFW_STEP_MODE_RECOVERY 3

/* Bits of `flags`. Each is a mark in pvmfw's certificate. */
#define PVMFW_STEP_RESETTABLE 1 /* a factory reset changes `hidden` */
#define PVMFW_STEP_RKP_VM 2     /* Android's guest for remote key provisioning may follow */

/* Results. `message` names the cause. */
#define PVMFW_STEP_OK 0
#define PVMFW_STEP_BAD_CALL 1     /* a field is wrong, or two buffers overlap */
#define PVMFW_STEP_BAD_HANDOVER 2 /* it does not verify, or its chain cannot grow */
#define PVMFW_STEP_BAD_ENTRY 3    /* config entry 1, 2 or 3 is no device tree */
#define PVMFW_STEP_BAD_TREE 4     /* the host's tree is malformed, or cannot reserve the region */
#define PVMFW_STEP_NO_ROOM 5      /* the region, the tree's buffer or the scratch memory is too small */

/* Bytes that are only read. With a size of 0, `data` may be NULL. */
struct pvmfw_step_input {
	const void *data;
	size_t size;
};

/* Bytes that are written. A buffer may not overlap another, an input, or struct pvmfw_step. */
struct pvmfw_step_buffer {
	void *data;
	size_t size;
};

/* The lowest rollback index that the device still boots for one of its images. */
struct pvmfw_step_index {
	const char *name; /* such as "vbmeta": 1 to 64 printable ASCII characters */
	uint64_t index;
};

struct pvmfw_step {
	uint32_t version; /* PVMFW_STEP_VERSION */
	uint32_t mode;
	uint64_t flags;

	/* Your own DICE handover, with its chain. It is wiped. */
	struct pvmfw_step_buffer handover;

	/* What you have measured. Guests keep their sealed data as long as `mode`, `authority_hash`
	 * and `hidden` stay the same. */
	uint8_t code_hash[64];      /* over pvmfw.bin, the hypervisor, and entries 1 to 3 */
	uint8_t authority_hash[64]; /* over the keys that signed those */
	uint8_t hidden[64];         /* changes at a factory reset. It is wiped */
	uint64_t security_version;  /* pvmfw's rollback index */
	const struct pvmfw_step_index *stored_indexes; /* up to 64; optional */
	size_t stored_index_count;

	/* pvmfw.bin, which you have verified. It alone may lie within `region` already. */
	struct pvmfw_step_input firmware;
	/* Config entries 1 to 3, which you have verified. Each is optional. */
	struct pvmfw_step_input overlay;
	struct pvmfw_step_input vm_dtbo;
	struct pvmfw_step_input reference_tree;

	/* The room for pvmfw and its config data, and the physical address of its start. */
	struct pvmfw_step_buffer region;
	uint64_t region_address;
	/* The host's device tree, with room to grow by the reference tree and 512 bytes. */
	struct pvmfw_step_buffer tree;
	/* The library's stack and heap. It is wiped. */
	struct pvmfw_step_buffer scratch;

	/* Outputs. */
	size_t region_size; /* the bytes of `region` that the tree now reserves */
	char message[192];  /* empty, or the cause of the failure */
};

/*
 * Derives pvmfw's handover, writes pvmfw.bin and its config data to `region`, cleans that to the
 * point of coherency, and adds its node to `tree`.
 *
 * Whatever the result, `handover`, `hidden` and `scratch` are zero afterwards, unless `step` is
 * NULL or of an unknown version. After a failure `tree` is unchanged, and `region` holds no secret.
 *
 * Call it at EL1 or above, on one CPU at a time, with access to the SIMD registers. It keeps x18,
 * and uses less than 1 KiB of your stack.
 */
int pvmfw_step(struct pvmfw_step *step);

#ifdef __cplusplus
}
#endif

#endif

// Both protocols as their specifications declare them. The test appends what Rust makes of each
// size and offset, as assertions.

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

typedef size_t Status;

typedef struct {
    uint32_t color;
    const char *boot_version, *boot_security_patch;
    const char *system_version, *system_security_patch;
    const char *vendor_version, *vendor_security_patch;
} VerificationResult;

typedef struct Avb {
    uint64_t Revision;
    Status (*ValidateVbmetaPublicKey)(struct Avb *, const uint8_t *, size_t, const uint8_t *, size_t, uint32_t *);
    Status (*ReadIsDeviceUnlocked)(struct Avb *, bool *);
    Status (*ReadRollbackIndex)(struct Avb *, size_t, uint64_t *);
    Status (*WriteRollbackIndex)(struct Avb *, size_t, uint64_t);
    Status (*HandleVerificationResult)(struct Avb *, const VerificationResult *);
} Avb;

typedef struct {
    uint16_t ImageType[36];
    size_t SizeBytes;
} Info;

typedef struct {
    void *Memory;
    size_t SizeBytes;
} Buffer;

typedef struct ImageLoading {
    uint64_t Revision;
    Status (*GetBuffer)(struct ImageLoading *, const Info *, Buffer *);
    Status (*GetVerifyPartitions)(struct ImageLoading *, size_t *, uint16_t (*)[36]);
} ImageLoading;

_Static_assert(sizeof(bool) == 1, "the lock state is read as one byte");

ENTRY(guest_entry)

SECTIONS {
    . = link_address;
    .text : {
        KEEP(*(.head))
        *(.text .text.*)
    }
    .rodata : {
        *(.rodata .rodata.* .got)
    }
    /* With .bss in the file, nothing needs clearing. */
    .data : {
        *(.data .data.* .bss .bss.* COMMON)
    }
    stack_top = ALIGN(., 4K) + 64K;
    running_size = stack_top - link_address;

    /DISCARD/ : {
        *(.eh_frame .eh_frame_hdr .note .note.*)
    }
}

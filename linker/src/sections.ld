/* The sections of pvmfw.bin. `write_script` puts the regions and `page_size` before this text. */

ENTRY(entry)

SECTIONS {
    .text : {
        KEEP(*(.head))
        *(.text .text.*)
        *(.vectors)
        . = ALIGN(page_size);
        text_end = .;
    } >binary

    .rodata : {
        *(.rodata .rodata.* .got)
        . = ALIGN(16);
    } >binary

    /* Never empty, so that the file ends exactly at `binary_end`. */
    .data : ALIGN(16) {
        data_start = .;
        *(.data .data.*)
        BYTE(0)
        . = ALIGN(16);
        data_end = .;
    } >data AT>binary

    data_load = LOADADDR(.data);
    binary_end = data_load + SIZEOF(.data);
    binary_size = ABSOLUTE(binary_end) - ORIGIN(binary);
    config_start = ALIGN(ABSOLUTE(binary_end), page_size);

    .bss (NOLOAD) : {
        *(.bss .bss.* COMMON)
    } >data

    /DISCARD/ : {
        *(.eh_frame .eh_frame_hdr .note .note.*)
    }
}

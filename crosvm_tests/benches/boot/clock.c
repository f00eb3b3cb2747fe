// An /init that prints how long ago the CPU left reset, and powers off. It uses no C library, so
// that its first instruction reads the counter.

enum { IOCTL = 29, WRITE = 64, REBOOT = 142, TCSBRK = 0x5409 };

static void call(long number, long first, long second, long third) {
    register long x8 __asm__("x8") = number, x0 __asm__("x0") = first;
    register long x1 __asm__("x1") = second, x2 __asm__("x2") = third;
    __asm__ volatile("svc 0" : "+r"(x0) : "r"(x8), "r"(x1), "r"(x2) : "memory");
}

void _start(void) {
    unsigned long ticks, frequency;
    __asm__ volatile("mrs %0, cntvct_el0; mrs %1, cntfrq_el0" : "=r"(ticks), "=r"(frequency));

    static char line[] = "microseconds: 0000000000\n";
    char *digit = line + sizeof line - 2;
    for (unsigned long rest = ticks * 1000000 / frequency; rest; rest /= 10)
        *--digit += rest % 10;
    call(WRITE, 1, (long)line, sizeof line - 1);
    // Waits until the UART has sent the line.
    call(IOCTL, 1, TCSBRK, 1);
    call(REBOOT, 0xfee1dead, 0x28121969, 0x4321fedc);
}

/* Linked into each fuzzed module, so that GCC serves as well as Clang.
 *
 * Both can call a hook in every basic block, but libFuzzer reads only arrays of counters.
 * This hook counts edges in such an array, by a hash of the last two blocks, as AFL does. */

#include <stdint.h>

#define EDGES (1 << 13)
#define HIDDEN __attribute__((visibility("hidden")))

void __sanitizer_cov_8bit_counters_init(uint8_t *start, uint8_t *end);
void __sanitizer_cov_pcs_init(const uintptr_t *start, const uintptr_t *end);

static uint8_t counters[EDGES];
static uintptr_t places[2 * EDGES]; /* libFuzzer wants an address and flags for each counter */
static uint32_t previous;

HIDDEN void __sanitizer_cov_trace_pc(void) {
    uint32_t offset = (uintptr_t)__builtin_return_address(0) - (uintptr_t)counters;
    uint32_t block = offset * 0x9E3779B1u >> 16;
    counters[(block ^ previous) % EDGES]++;
    previous = block >> 1;
}

/* GCC also reports comparisons of floats, for which libFuzzer has no hook. */
HIDDEN void __sanitizer_cov_trace_cmpf(float left, float right) {}
HIDDEN void __sanitizer_cov_trace_cmpd(double left, double right) {}

__attribute__((constructor)) static void announce(void) {
    __sanitizer_cov_8bit_counters_init(counters, counters + EDGES);
    __sanitizer_cov_pcs_init(places, places + 2 * EDGES);
}

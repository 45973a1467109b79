/* Draws two endpoints at random, and answers with the one that has the lower load. */

#include "abi.h"

enum { PAGE = 1 << 16, MAX_SERVICES = 1 << 18, ARGUMENT_BYTES = 1 << 20 };

typedef struct { uint32_t count, capacity; double loads[]; } pool;

static pool *pools[MAX_SERVICES][2];

/* Arguments are needed only until their call returns. */
static _Alignas(8) char arguments[ARGUMENT_BYTES];
static size_t arguments_used;

void *cabi_realloc(void *old, size_t old_size, size_t align, size_t size) {
    size_t start = (arguments_used + align - 1) & -align;
    if (size > ARGUMENT_BYTES - start) __builtin_trap();
    arguments_used = start + size;
    for (size_t at = 0; at < old_size && at < size; at++) arguments[start + at] = ((char *)old)[at];
    return arguments + start;
}

/* Allocates memory that is never freed. `size` is a multiple of 8. */
static void *allocate(size_t size) {
    static uintptr_t next, end;
    if (size > end - next) {
        size_t pages = size / PAGE + 1;
        next = __builtin_wasm_memory_grow(0, pages) * PAGE;
        end = next + pages * PAGE;
    }
    next += size;
    return (void *)(next - size);
}

#define ERROR(text) {true, {text, sizeof text - 1}}

const configure_result *configure(
    uint32_t service, const char *name, size_t name_length, const char *parameters,
    size_t parameters_length, int has_min_ttl, uint32_t min_ttl, int has_max_ttl, uint32_t max_ttl,
    uint32_t cores) {
    static const configure_result accepted;
    static const configure_result too_many = ERROR("it has too many services");
    static const configure_result unknown = ERROR("it takes no parameters");
    arguments_used = 0;
    if (service >= MAX_SERVICES) return &too_many;
    return parameters_length == sizeof "{}" - 1 ? &accepted : &unknown;
}

void update(
    uint32_t service, uint32_t family, const endpoint *endpoints, size_t count, uint32_t down,
    uint32_t changing, uint32_t drained, int all_down, const metric *metrics, size_t metric_count) {
    pool **current = &pools[service][family];
    if (!*current || (*current)->capacity < count) {
        *current = allocate(sizeof(pool) + 2 * count * sizeof(double));
        (*current)->capacity = 2 * count;
    }
    (*current)->count = count;
    for (size_t at = 0; at < count; at++) (*current)->loads[at] = endpoints[at].load;
    arguments_used = 0;
}

uint32_t choose(uint32_t service, uint32_t family, uint32_t wanted, uint64_t now, uint64_t random) {
    const pool *current = pools[service][family];
    if (current->count == 1) return 0;
    uint32_t first = (uint32_t)random % current->count;
    uint32_t second = (first + 1 + (random >> 32) % (current->count - 1)) % current->count;
    bool is_first = current->loads[first] <= current->loads[second];
    if (wanted > 1) add_pick(is_first ? second : first);
    return is_first ? first : second;
}

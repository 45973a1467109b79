/* The parts of windrose:policy@1.0.0 that this policy uses, in the component model's canonical
 * ABI. Records are laid out as C lays out structs. `wit-bindgen c` would generate all of this, but
 * its output needs a C library. */

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define SELECTION(name) __attribute__((export_name("windrose:policy/selection@1.0.0#" name)))
#define IMPORT(interface, name) \
    __attribute__((import_module("windrose:policy/" interface "@1.0.0"), import_name(name)))

#define OPTION(type) struct { bool is_some; type value; }

typedef struct { const char *bytes; size_t length; } string;
typedef struct { double latitude, longitude; } location;
typedef struct { uint32_t id; string name; OPTION(location) location; } site;
typedef struct { string name; double value; } metric;

typedef struct {
    uint64_t key;
    string address;
    OPTION(site) site;
    uint32_t weight;
    OPTION(double) capacity;
    double load;
    OPTION(double) loss;
    double cost;
    OPTION(double) utilisation;
    bool alarm;
    OPTION(double) assigned_demand;
    struct { const metric *items; size_t length; } metrics;
} endpoint;

/* result<_, string> */
typedef struct { bool is_error; string error; } configure_result;

IMPORT("reply", "add-pick") void add_pick(uint32_t position);

/* Arguments are flattened into scalars, and a larger result is returned by its address. */
SELECTION("configure") const configure_result *configure(
    uint32_t service, const char *name, size_t name_length, const char *parameters,
    size_t parameters_length, int has_min_ttl, uint32_t min_ttl, int has_max_ttl, uint32_t max_ttl,
    uint32_t cores);
SELECTION("update") void update(
    uint32_t service, uint32_t family, const endpoint *endpoints, size_t count, uint32_t down,
    uint32_t changing, uint32_t drained, int all_down, const metric *metrics, size_t metric_count);
SELECTION("select") uint32_t choose(
    uint32_t service, uint32_t family, uint32_t wanted, uint64_t now, uint64_t random);

/* The host calls this for the memory that strings and lists are passed in. */
__attribute__((export_name("cabi_realloc")))
void *cabi_realloc(void *old, size_t old_size, size_t align, size_t size);

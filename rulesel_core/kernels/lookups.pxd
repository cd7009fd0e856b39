# Keys on their way into a `KeyTable`. Handling many at once lets their cache misses overlap.

from libc.stdint cimport uint8_t, uint64_t

from rulesel_core.kernels.hashing cimport hash_bytes
from rulesel_core.kernels.key_table cimport KeyTable, insert, prefetch_entry, prefetch_slot

cdef enum:
    LOOKUPS_AT_ONCE = 128


cdef struct Lookup:
    uint64_t hashed
    const uint8_t* key
    size_t size


cdef struct Lookups:
    int count
    Lookup items[LOOKUPS_AT_ONCE]


cdef inline void announce(Lookups* lookups, const KeyTable* table, const uint8_t* key, size_t size) noexcept nogil:
    cdef uint64_t hashed = hash_bytes(key, size)
    prefetch_slot(table, hashed)
    lookups.items[lookups.count] = Lookup(hashed, key, size)
    lookups.count += 1


cdef inline void fetch_entries(const Lookups* lookups, const KeyTable* table) noexcept nogil:
    cdef int index
    for index in range(lookups.count):
        prefetch_entry(table, lookups.items[index].hashed)


cdef inline void* insert_announced(KeyTable* table, const Lookup* lookup) except NULL nogil:
    return insert(table, lookup.hashed, lookup.key, lookup.size)

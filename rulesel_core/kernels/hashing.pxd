# Keys are short and of every length, so these read whole words and mask them rather than branch on the length.
# They may read up to `buffers.PADDING` bytes past a key.

from libc.stdint cimport uint8_t, uint64_t
from libc.string cimport memcpy

cdef extern from * nogil:
    """
    /* Without the empty asm, GCC deletes every call of a function that does nothing but prefetch. */
    static inline void prefetch(const void* address) { __builtin_prefetch(address); __asm__ volatile(""); }
    """
    void prefetch(const void*)
    int lowest_bit "__builtin_ctz"(unsigned int)
    int leading_zeros "__builtin_clzll"(unsigned long long)


cdef inline int bits_of(uint64_t value) noexcept nogil:
    """How many bits a number below 2^63 needs."""
    return 63 - leading_zeros(value << 1 | 1)


cdef inline uint64_t mix(uint64_t value) noexcept nogil:
    value = (value ^ (value >> 32)) * 0x9E3779B97F4A7C15ULL
    value = (value ^ (value >> 29)) * 0xBF58476D1CE4E5B9ULL
    return value ^ (value >> 32)


cdef inline uint64_t word_at(const uint8_t* data) noexcept nogil:
    cdef uint64_t word
    memcpy(&word, data, 8)
    return word


cdef inline uint64_t first_bytes(size_t count) noexcept nogil:
    """A mask of 0 to 8 bytes."""
    return (1ULL << 4 * count << 4 * count) - 1


cdef inline uint64_t hash_bytes(const uint8_t* data, size_t size) noexcept nogil:
    cdef uint64_t state = size * 0x94D049BB133111EBULL
    while size > 16:
        state = mix(state ^ word_at(data)) + mix(word_at(data + 8)) * 3
        data += 16
        size -= 16
    cdef size_t low = min(size, <size_t>8)
    return mix(mix(state ^ word_at(data) & first_bytes(low)) + (word_at(data + 8) & first_bytes(size - low)))


cdef inline bint same_bytes(const uint8_t* one, const uint8_t* other, size_t size) noexcept nogil:
    cdef uint64_t difference = 0
    while size > 16:
        difference |= word_at(one) ^ word_at(other) | word_at(one + 8) ^ word_at(other + 8)
        one += 16
        other += 16
        size -= 16
    cdef size_t low = min(size, <size_t>8)
    difference |= (word_at(one) ^ word_at(other)) & first_bytes(low)
    return difference | (word_at(one + 8) ^ word_at(other + 8)) & first_bytes(size - low) == 0


cdef inline size_t spread(uint64_t hashed, size_t count) noexcept nogil:
    """A number below `count`, from the low half of a hash. Hash tables use the high half."""
    return ((hashed & 0xFFFFFFFFULL) * count) >> 32

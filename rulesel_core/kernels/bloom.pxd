from libc.stdint cimport uint64_t

from rulesel_core.kernels.hashing cimport prefetch, spread

# A Bloom filter whose four bits for a key lie in one word. With no words it lets everything through.
cdef struct Bloom:
    uint64_t* words
    size_t size


cdef inline Bloom view_bloom(const uint64_t[::1] words) noexcept:
    cdef Bloom bloom
    bloom.words, bloom.size = <uint64_t*>&words[0], words.shape[0]
    return bloom


cdef inline uint64_t bloom_bits(uint64_t hashed) noexcept nogil:
    return (1ULL << (hashed >> 58) | 1ULL << (hashed >> 52 & 63)
            | 1ULL << (hashed >> 46 & 63) | 1ULL << (hashed >> 40 & 63))


cdef inline void prefetch_bloom(const Bloom* bloom, uint64_t hashed) noexcept nogil:
    prefetch(bloom.words + spread(hashed, bloom.size))


cdef inline bint may_hold(const Bloom* bloom, uint64_t hashed) noexcept nogil:
    return bloom.size == 0 or bloom_bits(hashed) & ~bloom.words[spread(hashed, bloom.size)] == 0

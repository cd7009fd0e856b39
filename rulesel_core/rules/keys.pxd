# Rules as bytes, which is how they are compared and shuffled.
#
#   side    its size in bytes, then one id a symbol: a word's id, or 0 for a hole
#   order   one byte: two bits for each hole of the target side, left to right, giving its rank in the source side
#   links   its size in bytes, then one id a source symbol: the bit set of the target symbols its word links to
#
# Fingerprints only ever decide what need not be looked at. Identity is always that of the bytes.

from libc.stdint cimport uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy, memset

from rulesel_core.kernels.buffers cimport take_id
from rulesel_core.kernels.hashing cimport bits_of, first_bytes, hash_bytes, lowest_bit, mix, spread, word_at

cdef enum:
    MAX_SYMBOLS = 32
    MAX_HOLES = 4
    FIELD_BYTES = 160  # a side or links
    RECORD_BYTES = 1024  # any record of a rule


cdef inline uint64_t count_unit() noexcept nogil:
    """Counts are whole multiples of 1 / lcm(1..24), so their sums do not depend on the order of adding."""
    return 5354228880ULL


cdef inline uint64_t rounded_count(uint64_t count) noexcept nogil:
    """For comparing: counts that differ only by the rounding of their shares are tied."""
    return (count + 128) >> 8


cdef inline uint8_t* put_count(uint8_t* out, uint64_t count) noexcept nogil:
    """Its size, then its bytes. The size of a count cannot be predicted, so this takes no branch."""
    out[0] = (bits_of(count >> 1) + 8) >> 3
    memcpy(out + 1, &count, 8)
    return out + 1 + out[0]


cdef inline uint64_t take_count(const uint8_t** cursor) noexcept nogil:
    cdef const uint8_t* field = cursor[0]
    cursor[0] += 1 + field[0]
    return word_at(field + 1) & first_bytes(field[0])


cdef inline size_t field_size(const uint8_t* field) noexcept nogil:
    return field[0] + 1


cdef inline const uint8_t* take_field(const uint8_t** cursor) noexcept nogil:
    cdef const uint8_t* field = cursor[0]
    cursor[0] += field_size(field)
    return field


cdef inline uint64_t hash_field(const uint8_t* field) noexcept nogil:
    return hash_bytes(field, field_size(field))


cdef inline int unpack_field(const uint8_t* field, uint32_t* numbers) noexcept nogil:
    cdef const uint8_t* at = field + 1
    cdef int count = 0
    while at < field + field_size(field):
        numbers[count] = take_id(&at)
        count += 1
    return count


cdef inline void transpose(uint32_t* links, int symbols) noexcept nogil:
    """Turn bit sets by source symbol into `MAX_SYMBOLS` bit sets by target symbol."""
    cdef uint32_t turned[MAX_SYMBOLS]
    cdef int at
    memset(turned, 0, sizeof(turned))
    for at in range(symbols):
        while links[at]:
            turned[lowest_bit(links[at])] |= 1U << at
            links[at] &= links[at] - 1
    memcpy(links, turned, sizeof(turned))


cdef inline uint64_t extend_run(uint64_t run, uint32_t word) noexcept nogil:
    """The hash of a run of words after one more. The empty run is 0."""
    return mix(run + word)


cdef inline uint64_t after_hole(uint64_t side) noexcept nogil:
    """The hash of a side after one more hole. A run of words adds its hash."""
    return (side + 0xD6E8FEB86659FD93ULL) * 0x9E3779B97F4A7C15ULL


cdef inline uint64_t rule_fingerprint(uint64_t source, uint64_t target) noexcept nogil:
    """Half from each side, so that it also tells which sides belong to a repeated rule. The lowest bit is spare."""
    return (source >> 32 << 32) | (target >> 33 << 1)


cdef inline uint64_t side_hash(const uint8_t* side) noexcept nogil:
    cdef uint32_t symbols[MAX_SYMBOLS]
    cdef uint64_t before = 0, run = 0
    cdef int at
    for at in range(unpack_field(side, symbols)):
        if symbols[at]:
            run = extend_run(run, symbols[at])
        else:
            before = after_hole(before + run)
            run = 0
    return before + run


cdef inline uint64_t source_hash(uint64_t fingerprint) noexcept nogil:
    return mix(fingerprint | 0xFFFFFFFFULL)


cdef inline size_t bucket_of_part(uint64_t source, size_t part, size_t buckets) noexcept nogil:
    """Where the examples and candidates of one part of a source side meet. Its parts go to neighbouring buckets."""
    cdef size_t bucket = spread(source, buckets) + part
    return bucket if bucket < buckets else bucket % buckets


cdef inline uint64_t target_hash(uint64_t fingerprint) noexcept nogil:
    return mix(fingerprint | 0xFFFFFFFF00000001ULL)

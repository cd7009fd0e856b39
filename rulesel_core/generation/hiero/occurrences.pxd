# A record of the examples' shuffle has the places where one sentence gave a source side.
#
#   source, part
#   targets        each with its order, then a 0. Some may not be in the table.
#   sentence
#   places         their number
#   size           of the rest
#   layout         the length of the window, the number of holes, and flags: see below
#   window         the words from a margin before the first place to a margin after the last; 0 outside the sentence
#   for each place, in ascending order:
#     place        see `pack_place`
#     targets      if there are several: the index of each that was extracted here << 1, plus 1 if another follows
#     context      if there is any beside the words: its size in bytes, then one id for each probe

from libc.stdint cimport int32_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy, memmove

from rulesel_core.features.context_reader cimport ContextReader, Span
from rulesel_core.kernels.buffers cimport put_id, put_number, take_id
from rulesel_core.kernels.hashing cimport first_bytes, word_at

cdef enum:
    WORD_BYTES = 3  # a mask: the bytes of each word of the window, less one
    SEVERAL_TARGETS = 4
    HAS_CONTEXT = 8
    HOLES_SHIFT = 4
    WINDOW_SHIFT = 7
    MAX_PROBES = 62  # so that a context's size fits one byte


cdef inline uint64_t pack_place(const Span* spans, int holes) noexcept nogil:
    """Ten bits of start and five of width, then five of offset and five of width for each hole."""
    cdef uint64_t place = spans[0].start << 5 | spans[0].width
    cdef int hole
    for hole in range(1, holes + 1):
        place = place << 10 | (spans[hole].start - spans[0].start) << 5 | spans[hole].width
    return place


cdef inline void unpack_place(uint64_t place, int holes, Span* spans) noexcept nogil:
    cdef int hole
    spans[0].start, spans[0].width = place >> (10 * holes + 5), place >> 10 * holes & 31
    for hole in range(holes, 0, -1):
        spans[hole].start, spans[hole].width = spans[0].start + (place >> 5 & 31), place & 31
        place >>= 10


cdef inline size_t place_size(int holes) noexcept nogil:
    return (22 + 10 * holes) >> 3


cdef inline uint8_t* put_place(uint8_t* out, uint64_t place, int holes) noexcept nogil:
    memcpy(out, &place, 8)
    return out + place_size(holes)


cdef inline uint8_t* open_rest(uint8_t* out, int32_t sentence, size_t places) noexcept nogil:
    """From the end of the targets to where the layout goes."""
    out[0] = 0
    return put_id(put_number(out + 1, sentence), places) + 1


cdef inline uint8_t* close_rest(uint8_t* rest, uint8_t* end) noexcept nogil:
    """Put the size before the rest: in one byte, or else in four after a 255."""
    cdef uint32_t size = end - rest
    (rest - 1)[0] = min(size, 255U)
    if size < 255:
        return end
    memmove(rest + 4, rest, size)
    memcpy(rest, &size, 4)
    return end + 4


cdef inline const uint8_t* take_rest(const uint8_t** cursor) noexcept nogil:
    cdef const uint8_t* rest = cursor[0] + 1
    cdef uint32_t size = (rest - 1)[0]
    if size == 255:
        memcpy(&size, rest, 4)
        rest += 4
    cursor[0] = rest + size
    return rest


cdef inline uint8_t* put_context(uint8_t* out, ContextReader context, const Span* spans, int holes) noexcept nogil:
    cdef int32_t ids[MAX_PROBES]
    cdef uint8_t* end = out + 1
    cdef int index
    for index in range(context.read(spans, holes, ids)):
        end = put_id(end, ids[index])
    out[0] = end - out - 1
    return end


cdef struct Cursor:  # of the rest of a record
    uint32_t layout
    int holes
    const uint8_t* window
    const uint8_t* at


cdef inline Cursor first_place(const uint8_t* rest) noexcept nogil:
    cdef uint32_t layout = take_id(&rest)
    cdef size_t window_bytes = (layout >> WINDOW_SHIFT) * ((layout & WORD_BYTES) + 1)
    return Cursor(layout, layout >> HOLES_SHIFT & 7, rest, rest + window_bytes)


cdef inline uint64_t place_at(Cursor cursor) noexcept nogil:
    return word_at(cursor.at) & first_bytes(place_size(cursor.holes))

# A match travels as an occurrence whose target side is one word, its outcome. So `Rows` groups it as it does examples.

from libc.stdint cimport uint8_t

from rulesel_core.kernels.buffers cimport put_id

cdef enum:  # in the order of `dataset.matches.OUTCOMES`
    EXTRACTED = 1
    UNEXTRACTED = 2


cdef inline uint8_t* put_outcome(uint8_t* out, int outcome) noexcept nogil:
    """A target side, and an order that gives each hole a rank."""
    out[0] = 1
    out = put_id(out + 1, outcome)
    out[0] = 0b11100100
    return out + 1

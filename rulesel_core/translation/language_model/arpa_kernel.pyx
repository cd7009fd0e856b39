"""Spells n-grams as the lines of an ARPA file."""

from libc.math cimport fabs
from libc.stdint cimport uint32_t
from libc.string cimport memcpy
from libcpp.string cimport string
from libcpp.vector cimport vector

cdef enum:
    DECIMALS = 7
    NUMBER_BYTES = 11


cdef inline char* put_number(char* out, float value) noexcept nogil:
    """A log10 weight. ARPA files write -99 for anything lower."""
    cdef uint32_t digits = <uint32_t>((fabs(value) if fabs(value) < 99 else 99) * 1e7 + 0.5)
    cdef int at
    out[0] = b"-"
    out += value < 0
    out[0] = 48 + digits // 100000000
    out += digits >= 100000000
    out[0] = 48 + digits // 10000000 % 10
    out[1] = b"."
    for at in range(DECIMALS):
        out[1 + DECIMALS - at] = 48 + digits % 10
        digits //= 10
    return out + 2 + DECIMALS


cdef class ArpaFormatter:
    cdef string text
    cdef vector[size_t] starts

    def __cinit__(self, list words not None):
        cdef bytes word
        self.starts.push_back(0)
        for word in words:
            self.text.append(<const char*>word, <size_t>len(word))
            self.starts.push_back(self.text.size())

    def lines(self, const uint32_t[:, ::1] ngrams not None, const float[::1] scores not None,
              const float[::1] backoffs):
        """One line for each row of word numbers. The highest order has no backoff weights."""
        cdef size_t rows = ngrams.shape[0], order = ngrams.shape[1], row, column, size, word
        cdef bint backs_off = backoffs is not None
        if <size_t>scores.shape[0] != rows or backs_off and <size_t>backoffs.shape[0] != rows:
            raise ValueError("Each n-gram needs its weights.")
        size = rows * (2 * NUMBER_BYTES + 2 + order)
        for row in range(rows):
            for column in range(order):
                word = ngrams[row, column]
                if word + 1 >= self.starts.size():
                    raise ValueError("A word is not in the vocabulary.")
                size += self.starts[word + 1] - self.starts[word]
        lines = bytearray(size)
        cdef char* start = lines
        cdef char* out = start
        with nogil:
            for row in range(rows):
                out = put_number(out, scores[row])
                for column in range(order):
                    word = ngrams[row, column]
                    size = self.starts[word + 1] - self.starts[word]
                    out[0] = 32 if column else 9
                    memcpy(out + 1, self.text.data() + self.starts[word], size)
                    out += size + 1
                if backs_off:
                    out[0] = 9
                    out = put_number(out + 1, backoffs[row])
                out[0] = 10
                out += 1
        del lines[out - start:]
        return lines

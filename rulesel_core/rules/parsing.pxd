cimport cython
from libc.stdint cimport int32_t, int64_t, uint8_t, uint64_t
from libcpp.unordered_map cimport unordered_map
from libcpp.vector cimport vector

cdef enum:
    MOST_WORDS = 255  # in a sentence, so that a position fits one byte


cdef struct Prefix:  # of source sides: a node of the trie
    int32_t side  # that ends here, or -1
    int32_t label  # of the hole that leads here
    int32_t first_hole, next_hole  # the list of the prefixes that are one hole longer
    # By `word_bit`: the words that can come next, and those that can come next after any number of holes.
    uint64_t words, later_words


cdef struct Place:
    int64_t first_application
    int32_t side
    int32_t number  # in the order of the sides
    int32_t holes  # where their starts and ends lie in `Parse.bounds`


cdef struct Match:  # a place, until its cell is complete
    float score, holes_score  # the best that a derivation from it can have, and that of its holes alone
    int32_t side
    int32_t holes  # in `Parse.found_bounds`


cdef class RuleIndex:
    cdef vector[Prefix] prefixes
    cdef unordered_map[uint64_t, int32_t] after_word
    cdef vector[int32_t] hole_offsets, hole_labels  # of each side
    cdef vector[int32_t] rule_offsets, labels, symbol_offsets, symbols
    cdef vector[int32_t] unknown_labels
    cdef vector[float] rule_scores, side_scores
    cdef float unknown_score
    cdef size_t place_limit
    cdef readonly int label_count, word_count, most_holes, max_span, min_hole
    cdef int32_t new_prefix(self, int32_t label) except -1
    cdef int32_t extend(self, int32_t prefix, int32_t symbol) except -1


@cython.final
cdef class Parse:
    cdef readonly RuleIndex index
    cdef readonly int64_t applications
    cdef vector[int32_t] words, starts
    cdef vector[Place] places  # by cell
    cdef vector[int32_t] first_place  # of each cell; see `cell_of`
    cdef vector[uint8_t] bounds

    # While one sentence is parsed.
    cdef const int32_t* sentence
    cdef int start, limit
    cdef vector[uint64_t] words_ahead  # by width: those between there and `limit`
    cdef vector[float] best  # for each start, label and width, the score of a derivation, or minus infinity
    cdef vector[uint8_t] path, found_bounds
    cdef vector[vector[Match]] found  # by width, for the cells that begin at `start`
    cdef vector[float] thresholds  # likewise: what a match must score to stay within the place limit
    cdef vector[vector[Place]] kept

    cdef int match(self, int32_t prefix, int position, float score) except -1 nogil
    cdef int match_word(self, int32_t prefix, int position, float score) except -1 nogil
    cdef int match_hole(self, int32_t prefix, int position, int first_end, int last_end, float score) except -1 nogil
    cdef inline float* best_of(self, int start, int32_t label) noexcept nogil
    cdef int add_match(self, int32_t side, int width, float holes_score) except -1 nogil
    cdef int close_cell(self, int end) except -1 nogil
    cdef int parse_sentence(self, int sentence) except -1 nogil
    cdef int number_places(self) except -1 nogil


cdef inline size_t cell_of(int start, int end, int max_span) noexcept nogil:
    """With positions in one sentence, or in all the words of a parse."""
    return <size_t>start * max_span + end - start - 1

cimport cython
from libc.stdint cimport int32_t, uint8_t, uint64_t
from libcpp.vector cimport vector

from rulesel_core.rules.parsing cimport Parse, Place, RuleIndex
from rulesel_core.translation.decoder.junctions cimport Context, Junctions
from rulesel_core.translation.decoder.objective cimport Objective
from rulesel_core.translation.decoder.stateful cimport Application

cdef extern from *:
    """
    static const double LN_10 = 2.302585092994046;
    """
    const double LN_10


cdef struct Edge:  # one rule, applied to one hypothesis in each hole
    double score  # without those of the holes
    float language_model  # log10
    int32_t rule, place
    int32_t tails  # where the holes' hypotheses lie in `Chart.tails`
    int32_t next  # that leads to the same hypothesis, or -1
    uint8_t start, end, holes
    uint8_t split  # where a glue rule's holes meet


cdef struct Hypothesis:
    double score
    Context context
    int32_t label, first_edge


cdef struct Stack:  # some hypotheses of a cell, best first, in `Chart.members`
    int32_t first, size


cdef struct RuleChoice:  # of a rule at a place
    double priority, score  # with and without the language model's estimate
    int32_t rule


cdef struct Cube:
    int32_t place, label
    int32_t choices, choice_count  # in `Chart.choices`
    int32_t stacks, holes  # in `Chart.cube_stacks`
    int32_t split
    bint is_sorted  # before that, only the best choice is in its place


cdef struct Item:  # a point of a cube
    Context context
    double score, own_score
    float language_model
    int32_t cube
    int32_t ranks  # where the choice's rank lies in `Chart.ranks`, followed by those of the holes' hypotheses
    int32_t axis  # the last with a rank above 0
    bint allowed


@cython.final
cdef class Chart:
    cdef Objective objective
    cdef Parse parse
    cdef RuleIndex index
    cdef const double[::1] weights, rule_scores
    cdef double model_weight, beam
    cdef int pop_limit
    cdef bint keeps_all_edges

    # Of the sentence.
    cdef int sentence, length
    cdef const int32_t* words
    cdef Junctions junctions
    cdef vector[Hypothesis] hypotheses
    cdef vector[Edge] edges
    cdef vector[int32_t] tails, members
    cdef vector[uint8_t] states, scratch
    cdef vector[Stack] stacks  # for each cell, one for each label, one for no label and one of all
    cdef vector[Stack] beginnings  # translations of the first 0, 1, 2... words

    # Of the cell.
    cdef int start, end
    cdef bint is_goal
    cdef size_t first_hypothesis
    cdef vector[Cube] cubes
    cdef vector[RuleChoice] choices
    cdef vector[Stack] cube_stacks
    cdef vector[Item] items  # the first `item_count` are in use, as are the first `rank_count` of `ranks`
    cdef size_t item_count, rank_count
    cdef vector[int32_t] ranks, slots
    cdef vector[uint64_t] hashes
    cdef vector[uint8_t] item_states
    cdef vector[uint64_t] queue  # a heap of the items' `ranked` numbers

    # Of the application.
    cdef vector[int32_t] fillers, bounds
    cdef vector[const uint8_t*] hole_states
    cdef vector[const void*] own_hole_states

    cdef int fill(self, int sentence) except -1 nogil
    cdef int fill_cell(self, int start, int end) except -1 nogil
    cdef int glue(self, int end) except -1 nogil
    cdef void open_cell(self, int start, int end) noexcept nogil
    cdef int add_place(self, int32_t place) except -1 nogil
    cdef int add_builtin(self, int32_t rule, int32_t label, int split) except -1 nogil
    cdef int push(self, int32_t cube, int32_t ranks, int axis) except -1 nogil
    cdef int pop_best(self, int limit) except -1 nogil
    cdef int keep(self, int32_t item) except -1 nogil
    cdef int32_t* slot_of(self, uint64_t hashed, int32_t label, int32_t item) noexcept nogil
    cdef int close_cell(self, Stack* every) except -1 nogil
    cdef void describe(self, const Edge* edge, Application* application) noexcept nogil
    cdef bint apply_stateful(
        self, const Edge* edge, const int32_t* fillers, uint8_t* state, double* score, double* values
    ) noexcept nogil

from cpython.ref cimport PyObject
from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t
from libcpp.vector cimport vector

from rulesel_core.rules.parsing cimport Parse
from rulesel_core.translation.decoder.stateful cimport Application
from rulesel_core.translation.language_model.chart cimport NgramModel

cdef enum:
    LANGUAGE_MODEL = 0  # its column of the rules' values


cdef struct DenseValues:
    int32_t name
    const float* values


cdef struct SparseValues:
    int32_t first_name
    const int64_t* offsets
    const int32_t* ids
    const float* values


cdef struct Stateful:
    PyObject* feature
    int32_t first_name
    size_t state, compared_size, scratch  # the first and the last are offsets in bytes


cdef class Objective:
    cdef readonly Parse parse
    cdef readonly list names
    cdef list referred_to
    cdef size_t name_count
    cdef const NgramModel* model
    cdef const uint32_t* model_words
    cdef const float* estimates
    cdef const float* rule_values  # a row for each rule, after one for GLUE and one for UNKNOWN
    cdef int rule_columns
    cdef const uint8_t* forbidden
    cdef vector[DenseValues] dense
    cdef vector[SparseValues] sparse
    cdef vector[Stateful] stateful
    cdef size_t state_size, scratch_size

    cdef int32_t add_names(self, names) except -1
    cdef void add_values(self, int32_t rule, int64_t application, double* values) noexcept nogil
    cdef bint apply(
        self, Application* application, const uint8_t** hole_states, uint8_t* state, uint8_t* scratch,
        const double* weights, double* score, double* values,
    ) noexcept nogil

"""All features of one parse, in the form that the search reads. Nothing here depends on the weights."""

import numpy as np

from libc.string cimport memset

from rulesel_core.translation.decoder.stateful cimport GLUE, Sink, StatefulFeature
from rulesel_core.translation.language_model.queries cimport Queries


cdef size_t aligned(size_t size):
    return (size + 7) // 8 * 8


cdef require(bint condition):
    if not condition:
        raise ValueError("a feature's values do not fit the forest")


cdef class Objective:
    """`names` lists the columns of `rule_values`, then the values of each further feature."""

    def __cinit__(
        self, Parse parse not None, Queries queries not None, const uint32_t[::1] model_words not None,
        const float[::1] estimates not None, const float[:, ::1] rule_values not None, names,
    ):
        cdef Py_ssize_t rules = parse.index.labels.size()
        require(model_words.shape[0] == parse.index.word_count and estimates.shape[0] == rules)
        require(rule_values.shape[0] == rules - GLUE and rule_values.shape[1] == len(names) > LANGUAGE_MODEL)
        self.parse, self.names, self.referred_to = parse, [], [queries, model_words, estimates, rule_values]
        self.model, self.model_words, self.estimates = &queries.model, &model_words[0], &estimates[0]
        self.rule_values, self.rule_columns = &rule_values[0, 0], len(names)
        self.add_names(names)

    cdef int32_t add_names(self, names) except -1:
        cdef int32_t first = len(self.names)
        self.names += names
        self.name_count = len(self.names)
        return first

    def add_dense(self, str name, const float[::1] values not None):
        require(values.shape[0] == self.parse.applications)
        self.referred_to.append(values)
        self.dense.push_back(DenseValues(self.add_names([name]), &values[0]))

    def add_sparse(
        self, names, const int64_t[::1] offsets not None, const int32_t[::1] ids not None,
        const float[::1] values not None,
    ):
        require(offsets.shape[0] == self.parse.applications + 1 and offsets[0] >= 0 and np.all(np.diff(offsets) >= 0))
        require(offsets[offsets.shape[0] - 1] <= ids.shape[0] == values.shape[0])
        require(ids.shape[0] == 0 or (np.min(ids) >= 0 and np.max(ids) < len(names)))
        self.referred_to += [offsets, ids, values]
        self.sparse.push_back(SparseValues(self.add_names(names), &offsets[0], &ids[0], &values[0]))

    def forbid(self, const uint8_t[::1] applications not None):
        require(applications.shape[0] == self.parse.applications)
        self.referred_to.append(applications)
        self.forbidden = &applications[0]

    def add_stateful(self, StatefulFeature feature not None):
        require(feature.compared_size <= feature.state_size)
        self.referred_to.append(feature)
        cdef int32_t first = self.add_names(feature.names)
        self.stateful.push_back(
            Stateful(<PyObject*>feature, first, self.state_size, feature.compared_size, self.scratch_size)
        )
        self.state_size += aligned(feature.state_size)
        self.scratch_size += aligned(feature.scratch_size)

    cdef void add_values(self, int32_t rule, int64_t application, double* values) noexcept nogil:
        """Those that do not depend on the hypotheses in the holes."""
        cdef const float* row = self.rule_values + <size_t>(rule - GLUE) * self.rule_columns
        cdef const SparseValues* sparse
        cdef int64_t at
        cdef size_t feature
        for at in range(self.rule_columns):
            values[at] += row[at]
        if application < 0:
            return
        for feature in range(self.dense.size()):
            values[self.dense[feature].name] += self.dense[feature].values[application]
        for feature in range(self.sparse.size()):
            sparse = &self.sparse[feature]
            for at in range(sparse.offsets[application], sparse.offsets[application + 1]):
                values[sparse.first_name + sparse.ids[at]] += sparse.values[at]

    cdef bint apply(
        self, Application* application, const uint8_t** hole_states, uint8_t* state, uint8_t* scratch,
        const double* weights, double* score, double* values,
    ) noexcept nogil:
        """Run the stateful features, and say whether all allow it. States and scratch hold theirs end to end."""
        cdef const Stateful* one
        cdef Sink sink
        cdef size_t feature
        cdef int hole
        cdef bint allowed = True
        memset(state, 0, self.state_size)
        for feature in range(self.stateful.size()):
            one = &self.stateful[feature]
            for hole in range(application.hole_count):
                application.hole_states[hole] = hole_states[hole] + one.state
            application.scratch = scratch + one.scratch
            sink.weights, sink.score = weights + one.first_name, 0
            sink.values = values + one.first_name if values != NULL else NULL
            if not (<StatefulFeature>one.feature).apply(application, state + one.state, &sink):
                allowed = False
            score[0] += sink.score
        return allowed or application.rule < 0

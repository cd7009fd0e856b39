"""Reaches the C++ model inside a `kenlm.Model`, so that kernels can query it without the GIL.

The kenlm package installs no headers. What is assumed of its layout is declared here and in chart.pxd, and is checked
before anything is called.
"""

from cpython.object cimport PyObject
from libc.stdint cimport uint8_t, uint32_t
from libc.string cimport strstr

from rulesel_core.translation.language_model.chart cimport (
    LONGEST_CONTEXT, WIDEST_KENLM_STATE, ChartState, Query, RuleScore, begin_sentence, finish_rule, narrow_state,
    nonterminal, same_state, start_rule, state_hash, terminal,
)

cdef extern from "<dlfcn.h>":
    ctypedef struct Dl_info:
        const char* dli_sname
    int dladdr(const void* address, Dl_info* found)

HIGHEST_ORDER = LONGEST_CONTEXT + 1

# Places in the tables of virtual methods. A destructor takes the first two.
cdef enum:
    FULL_SCORE = 3
    INDEX_OF_C_STRING = 4


# lm::base::Vocabulary
cdef struct BaseVocabulary:
    const void** methods
    uint32_t begin
    uint32_t end
    uint32_t unknown


# lm::base::Model
cdef struct BaseModel:
    const void** methods
    size_t state_size
    const uint32_t* sentence_start
    const uint32_t* no_context
    const BaseVocabulary* vocabulary
    uint8_t order


# kenlm.Model, after the object's head
cdef struct ModelFields:
    const BaseModel* model
    PyObject* path
    const BaseVocabulary* vocabulary


# lm::ngram::Config, from `arpa_complain` on
cdef struct BinaryOptions:
    int arpa_complain
    const char* write_mmap
    int write_method
    uint8_t include_vocab


class UnknownLayout(Exception):
    """The installed kenlm is not built as this module expects."""


cdef int expect(bint holds, str part) except -1:
    if not holds:
        raise UnknownLayout(part)
    return 0


cdef bint is_named(const void* function, const char* mangled) noexcept:
    cdef Dl_info found
    return dladdr(function, &found) and found.dli_sname != NULL and strstr(found.dli_sname, mangled) != NULL


cdef size_t object_size(thing) except? 0:
    return type(thing).__basicsize__


def write_binary_on_load(config, bytes path not None):
    """Make a `kenlm.Config` save the ARPA model that it loads. Keep `path` alive while the config is in use."""
    cdef const char* start = <const char*><PyObject*>config
    cdef size_t size = object_size(config), at
    # The option is not open to Python, but its neighbour is, and shows where it lies.
    config.arpa_complain = 0
    cdef bytes before = start[:size]
    config.arpa_complain = 2
    changed = [at & ~3 for at in range(size) if start[at] != (<const char*>before)[at]]
    expect(len(changed) == 1 and changed[0] % 8 == 0 and changed[0] + sizeof(BinaryOptions) <= size, "Config")
    cdef BinaryOptions* options = <BinaryOptions*>(start + <size_t>changed[0])
    expect(options.write_mmap == NULL and options.write_method == 1 and options.include_vocab == 1, "Config")
    options.write_mmap = path


cdef class Fragment:
    """Some words with their score so far. Two fragments are equal if a decoder may recombine them."""

    cdef ChartState state
    cdef Queries queries
    cdef readonly double score

    @property
    def kept(self):
        """How many words the left and the right state hold."""
        return self.state.left.length, self.state.right.length

    def __eq__(self, other):
        return isinstance(other, Fragment) and same_state(&self.state, &(<Fragment>other).state)

    def __hash__(self):
        return state_hash(&self.state) >> 2


cdef class Queries:
    def __cinit__(self, owner):
        cdef const ModelFields* fields = <const ModelFields*>(<const char*><PyObject*>owner + sizeof(PyObject))
        expect(object_size(owner) == sizeof(PyObject) + sizeof(ModelFields), "Model")
        path = owner.path
        expect(fields.path == <PyObject*>path and fields.model != NULL and fields.vocabulary != NULL, "Model")
        cdef const BaseModel* base = fields.model
        expect(base.vocabulary == fields.vocabulary and base.order == owner.order, "lm::base::Model")
        expect(is_named(base.methods[FULL_SCORE], b"13BaseFullScoreEPKvjPv"), "BaseFullScore")
        expect(is_named(base.vocabulary.methods[INDEX_OF_C_STRING], b"10Vocabulary5IndexEPKc"), "Vocabulary::Index")
        cdef size_t width = base.state_size // 8
        expect(base.state_size % 8 == 4 and 2 <= base.order <= width + 1 and width <= WIDEST_KENLM_STATE, "State")
        expect(base.sentence_start[0] == base.vocabulary.begin and base.vocabulary.unknown == 0, "State")
        expect((<const uint8_t*>(base.sentence_start + 2 * width))[0] == 1, "State")
        if base.order > LONGEST_CONTEXT + 1:
            raise ValueError(f"The order is above {HIGHEST_ORDER}.")

        self.owner = owner
        self.vocabulary = base.vocabulary
        self.lookup = <WordLookup>base.vocabulary.methods[INDEX_OF_C_STRING]
        self.model.kenlm = base
        self.model.query = <Query>base.methods[FULL_SCORE]
        self.model.state_width = width
        self.model.end = base.vocabulary.end
        self.model.order = base.order
        narrow_state(base.sentence_start, width, &self.model.sentence_start)

    def word_id(self, bytes word not None):
        return self.lookup(self.vocabulary, word)

    def join(self, list parts not None, bint begin=False, bint end=False):
        """Apply one rule as a decoder does. Its parts are words, as bytes, and earlier fragments."""
        cdef Fragment joined = Fragment.__new__(Fragment)
        joined.queries = self
        joined.score = self.apply(parts, &joined.state, begin, end)
        return joined

    cdef double apply(self, list parts, ChartState* state, bint begin, bint end) except? 1:
        cdef RuleScore rule
        cdef double children = 0
        start_rule(&rule, &self.model, state)
        if begin:
            begin_sentence(&rule)
        for part in parts:
            if not isinstance(part, Fragment):
                terminal(&rule, self.word_id(part))
            elif (<Fragment>part).queries is self:
                nonterminal(&rule, &(<Fragment>part).state)
                children += (<Fragment>part).score
            else:
                raise ValueError("The fragment belongs to another model.")
        if end:
            terminal(&rule, self.model.end)
        return children + finish_rule(&rule)
